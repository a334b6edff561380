# The paper's problem, solved to its optimum by the working-set method.
padding: 5
objective: {kind: sobolev, theta: 0.01}
