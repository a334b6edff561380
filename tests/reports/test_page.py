import base64
import io

import numpy as np
import pytest
import reference
import tifffile
from commands import run
from PIL import Image

import poisson_alm as pa
from poisson_alm.reports.page import _reduced

FAST = ("--preset", "fast", "--gain", 1)


def picture(page, alt):
    address = page.locator(f"img[alt={alt}]").first.get_attribute("src")
    return np.array(
        Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).convert("RGB")
    )


def test_a_stacks_page_shows_a_plane_with_signal_and_its_controls_work(page, tmp_path):
    truth = np.full((7, 2, 40, 48), 0.2)
    truth[3:6, 0, 10:30, 5:20] = np.array([8, 30, 8])[:, None, None]
    truth[1, 1, 10:30, 30:45] = 10
    metadata = {"axes": "ZCYX", "unit": "um"}
    tifffile.imwrite(
        source := tmp_path / "in.tif",
        reference.draw(truth).astype("u2"),
        imagej=True,
        resolution=(10, 10),
        metadata=metadata,
    )
    assert run("denoise", source, tmp_path / "out.tif", *FAST, "--html", "--error").exit_code == 0
    page.goto((tmp_path / "out.tif.html").as_uri())
    page.wait_for_selector(".keys i")
    assert (
        page.inner_text(".name") == "depth 4 of 0-6, channel 0"
        and page.inner_text(".bar") == "1 µm"
    )
    assert page.locator(".bar").bounding_box()["width"] / page.locator(".stage").bounding_box()[
        "width"
    ] == pytest.approx(10 / 48, rel=0.02)
    assert picture(page, "after")[20, 12, 0] > 200 > 60 > picture(page, "after")[20, 38, 0]
    assert "Passed" in page.inner_text(".verdict") and "noise check" in page.inner_text("article")

    page.select_option("[name=plane]", "depth 3 of 0-6")
    assert page.inner_text(".name").startswith("depth 3")
    page.select_option("[name=channel]", "channel 1")
    assert page.inner_text(".name") == "depth 3 of 0-6, channel 1"
    page.select_option("[name=plane]", "depth 1 of 0-6")
    assert (
        page.inner_text(".name") == "depth 1 of 0-6, channel 1"
        and picture(page, "after")[20, 38, 0] > 200
    )
    for name in ("residual", "standard error"):
        page.select_option("[name=right]", name)
        assert name in page.inner_text(".keys") and np.ptp(picture(page, "after"), axis=2).any()

    before = page.locator(".stage").screenshot()
    page.fill("[name=split]", "90")
    assert page.locator(".stage").screenshot() != before
    page.click("[name=in]"), page.click("[name=in]")
    assert page.inner_text(".bar") == "0.2 µm"
    left = page.locator("img[alt=after]").bounding_box()["x"]
    page.locator(".stage").drag_to(page.locator(".stage"), target_position={"x": 100, "y": 100})
    assert page.locator("img[alt=after]").bounding_box()["x"] < left
    page.click("[name=fit]"), page.click("[name=in]")
    left = page.locator("img[alt=after]").bounding_box()["x"]
    page.keyboard.press("ArrowRight")
    assert page.locator("img[alt=after]").bounding_box()["x"] < left
    page.click("summary")
    assert "objective.fast=True" in page.inner_text("pre")


def test_a_folders_page_has_failures_first_and_filters(page, tmp_path):
    for name in "abc":
        pa.write_image(tmp_path / f"raw/{name}.tif", reference.draw(reference.scene((16, 16))))
    (tmp_path / "raw/z.tif").write_bytes(b"II*\0 broken")
    assert run("denoise", tmp_path / "raw", tmp_path / "out", *FAST, "--html").exit_code == 1
    page.goto((tmp_path / "out/poisson_alm_run.html").as_uri())
    names = page.locator("article:not([hidden]) h2")
    assert names.all_text_contents() == ["z.tif", "a.tif", "b.tif", "c.tif"]
    page.fill("[name=find]", "B.")
    assert names.all_text_contents() == ["b.tif"]
    page.fill("[name=find]", "nothing")
    assert page.is_visible("#none")
    page.fill("[name=find]", "")
    page.check("[name=problems]")
    assert names.all_text_contents() == ["z.tif"]


def test_a_page_names_what_it_left_out_keeps_the_shape_and_follows_its_controls(page, tmp_path):
    truth = np.full((300, 40), 2.0)
    truth[100, 20] = 90
    pa.write_image(tmp_path / "raw/a.tif", reference.draw(truth))
    (tmp_path / "raw/b.oib").write_bytes(b"an Olympus file")
    run("denoise", tmp_path / "raw", tmp_path / "out", *FAST, "--html", "--rings")
    page.goto((tmp_path / "out/poisson_alm_run.html").as_uri())
    page.wait_for_selector(".keys i")
    assert "Left out: b.oib" in page.inner_text("header") and "left out" in page.inner_text("h1")
    box, style = (
        page.locator(".stage").bounding_box(),
        "stage => getComputedStyle(stage).touchAction",
    )
    assert box["height"] / box["width"] == pytest.approx(7.5, rel=0.02)
    assert page.locator(".stage").evaluate(style) == "pan-y" and page.is_visible("circle")
    page.uncheck("[name=rings]"), page.fill("[name=split]", "80")
    page.goto((tmp_path / "out/poisson_alm_run.json").as_uri()), page.go_back()
    page.wait_for_selector(".stage.plain")
    assert "--split: 80%" in page.locator(".stage").get_attribute("style")


def test_reducing_a_large_picture_keeps_every_bright_point():
    image = np.random.default_rng(0).poisson(2, (1100, 1100)).astype(float)
    image[101::200, 300::201] = 60
    assert np.count_nonzero(_reduced(image, 2) == 60) == np.count_nonzero(image == 60)
    assert _reduced(image, 2).std() == pytest.approx(image.std(), rel=0.15)
