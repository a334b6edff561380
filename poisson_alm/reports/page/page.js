// A card wakes when it comes near the screen, so that a page of a thousand stays quick.
function wake(card) {
  const stage = card.querySelector(".stage");
  if (!stage) return;
  const planes = JSON.parse(card.querySelector("script").textContent);
  const control = (name) => card.querySelector(`[name=${name}]`);
  const [after, before] = stage.querySelectorAll("img");
  const marks = stage.querySelector("svg");
  planes[0].layers.input.png = before.src;
  planes[0].layers.result.png = after.src;
  planes[0].circles = marks.innerHTML;
  let shown = planes[0];
  let zoom = 1, x = 0, y = 0;

  function offer(name, choices, chosen) {
    const list = control(name);
    list.replaceChildren(...choices.map((choice) => new Option(choice, choice)));
    list.value = choices.includes(chosen) ? chosen : choices[0];
    list.parentElement.hidden = choices.length < 2;
  }

  function key(name) {
    const { values, colours } = shown.layers[name];
    const box = document.createElement("div");
    const ramp = document.createElement("i");
    const ticks = document.createElement("p");
    ramp.style.background = `linear-gradient(to right, ${colours})`;
    for (const value of values) ticks.appendChild(document.createElement("span")).append(value);
    box.append(name === "residual" ? "residual, in standard deviations" : name, ramp, ticks);
    return box;
  }

  function place() {
    x = Math.min(0, Math.max(1 - zoom, x));
    y = Math.min(0, Math.max(1 - zoom, y));
    for (const [name, value] of Object.entries({ zoom, x, y })) stage.style.setProperty(`--${name}`, value);
    stage.classList.toggle("zoomed", zoom > 1);
    const width = (shown.size[0] * shown.pixel[0]) / zoom;
    const decade = 10 ** Math.floor(Math.log10(width / 4));
    const length = decade * [5, 2, 1].find((step) => step * decade <= width / 3.999);
    const bar = stage.querySelector(".bar");
    bar.style.width = `${(100 * length) / width}%`;
    bar.textContent = `${Number(length.toPrecision(3))} ${shown.pixel[1]}`;
  }

  function draw() {
    const own = planes.filter((plane) => plane.channel === control("channel").value);
    const ordered = [...own].sort((a, b) => a.place.map((at, n) => at - b.place[n]).find(Boolean) ?? 0);
    shown = own.find((plane) => plane.plane === control("plane").value) ?? own[0];
    offer("plane", ordered.map((plane) => plane.plane), shown.plane);
    const right = control("right").value;
    before.src = shown.layers.input.png;
    after.src = shown.layers[right].png;
    marks.innerHTML = shown.circles;
    const thinned = shown.step > 1 ? `1 pixel in ${shown.step} along each side` : "";
    stage.querySelector(".name").textContent = [shown.plane, shown.channel, thinned].filter(Boolean).join(", ");
    card.querySelector(".keys").replaceChildren(key("input"), key(right));
    place();
  }

  function zoomAt(factor, atX = 0.5, atY = 0.5) {
    const change = Math.min(64, Math.max(1, zoom * factor)) / zoom;
    [zoom, x, y] = [zoom * change, atX - (atX - x) * change, atY - (atY - y) * change];
    place();
  }

  offer("channel", [...new Set(planes.map((plane) => plane.channel))]);
  offer("right", Object.keys(shown.layers).slice(1));
  for (const name of ["plane", "channel", "right"]) control(name).onchange = draw;
  const split = () => stage.style.setProperty("--split", `${control("split").value}%`);
  const rings = () => stage.classList.toggle("plain", control("rings")?.checked === false);
  control("split").oninput = split;
  control("rings")?.addEventListener("change", rings);
  // After Back, the browser restores the controls, and the view has to follow them.
  const follow = () => [split, rings, draw].forEach((update) => update());
  follow();
  addEventListener("pageshow", () => setTimeout(follow));
  stage.onkeydown = (event) => {
    const move = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const factor = { "+": 2, "-": 0.5 }[event.key];
    if (factor) zoomAt(factor);
    if (!move || zoom === 1) return;
    event.preventDefault();
    [x, y] = [x + move[0] / 8, y + move[1] / 8];
    place();
  };
  card.querySelector(".tools span").onkeydown = stage.onkeydown;
  control("in").onclick = () => zoomAt(2);
  control("out").onclick = () => zoomAt(0.5);
  control("fit").onclick = () => zoomAt(0);
  stage.onwheel = (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    const box = stage.getBoundingClientRect();
    zoomAt(event.deltaY < 0 ? 1.25 : 0.8, (event.clientX - box.x) / box.width, (event.clientY - box.y) / box.height);
  };
  stage.onpointerdown = (event) => stage.setPointerCapture(event.pointerId);
  stage.onpointermove = (event) => {
    if (!event.buttons) return;
    x += event.movementX / stage.clientWidth;
    y += event.movementY / stage.clientHeight;
    place();
  };
}

const cards = [...document.querySelectorAll("article")];
const watcher = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    watcher.unobserve(target);
    wake(target);
  }
}, { rootMargin: "600px" });
cards.forEach((card) => watcher.observe(card));

function filter() {
  if (!document.querySelector("[name=find]")) return;
  const text = document.querySelector("[name=find]").value.toLowerCase();
  const problems = document.querySelector("[name=problems]").checked;
  for (const card of cards) {
    const named = card.querySelector("h2").textContent.toLowerCase().includes(text);
    card.hidden = !named || (problems && card.className !== "bad");
  }
  document.querySelector("#none").hidden = cards.some((card) => !card.hidden);
}
document.querySelector("header").oninput = filter;
addEventListener("pageshow", () => setTimeout(filter));
