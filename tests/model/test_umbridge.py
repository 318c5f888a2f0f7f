"""Against a real `umbridge` server, and a scripted one for the faults, both on loopback."""

import json
import pickle
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import elliptic_2d
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import umbridge_client

import pymc_mismc as mi
from pymc_mismc._model.solvers import umbridge
from tests.support import Conjugate, assert_agrees, sample


def level(index):
    return {"level": index}


class Scripted(BaseHTTPRequestHandler):
    """Returns ``x + 4 ** -level`` in each of ``level + 1`` entries, after any queued faults."""

    def do_GET(self):
        self.reply(200, json.dumps({"protocolVersion": "1.0", "models": ["shift"]}))

    def do_POST(self):
        server = self.server
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        index = request.get("config", {}).get("level", 0)
        fixed = {
            "/ModelInfo": {"support": {"Evaluate": True}},
            "/InputSizes": {"inputSizes": [1]},
            "/OutputSizes": {"outputSizes": [index + 1]},
        }
        if self.path in fixed:
            return self.reply(200, json.dumps(fixed[self.path]))
        if server.faults:
            fault = server.faults.pop()
            return time.sleep(1) if fault == "stall" else fault and self.reply(*fault)
        server.received += 1
        server.active.append(self)
        server.most = max(server.most, len(server.active))
        time.sleep(server.seconds)
        server.active.remove(self)
        output = [request["input"][0][0] + 4.0**-index] * (index + 1)
        return self.reply(200, json.dumps({"output": [output]}))

    def reply(self, status, text, thrown=None):
        self.send_response(status)
        if thrown:
            self.send_header("EXCEPTION_WHAT", thrown)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def scripted(monkeypatch):
    monkeypatch.setattr(umbridge, "_FIRST_PAUSE", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.faults, server.active, server.most = [], [], 0
        server.received, server.seconds = 0, 0.002
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def error_body(kind):
    return json.dumps({"error": {"type": kind, "message": "no mesh"}})


FAULTS = [
    (500, error_body("InternalError")),
    (200, '{"output": [[null]]}'),
    (200, '{"output": [[-Infinity]]}'),
    (200, '{"output": [[-inf]] }'),
    (200, '{"output": [[1, 2, 3]]}'),
    (200, "null"),
    (200, '{"output": [[true]]}'),
    (500, '{"error": "no mesh"}'),
    (502, "<html>Bad gateway</html>"),
    "stall",
    None,  # the connection closes
]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_retried_and_then_names_the_server_and_the_point(scripted, fault):
    solve = mi.umbridge_op(
        scripted.url, "shift", level, signature="()->(n)", timeout=0.5, retries=2
    )
    scripted.faults += [fault] * 2
    assert solve.fn(0, 0.125).tolist() == [1.125]
    scripted.faults += [fault] * 4
    with pytest.raises(mi.ServerError, match=rf"(?s){scripted.url}.*3 attempt.*\[\[0\.125\]\]"):
        solve.fn(0, 0.125)
    assert len(scripted.faults) == 1


def test_no_request_is_retried_once_the_run_has_stopped(scripted):
    solve = mi.umbridge_op(scripted.url, "shift", level, signature="()->(n)", timeout=0.5)
    scripted.faults += ["stall"] * 100 + [(400, error_body("InvalidInput")), "stall"]
    with pytest.raises(mi.ServerError):
        sample(Conjugate().model(lambda alpha, x: solve(alpha, x).mean()), particles=500)
    time.sleep(0.3)
    left = len(scripted.faults)
    time.sleep(1.2)
    assert len(scripted.faults) == left


@pytest.mark.parametrize("fault", [(400, "InvalidInput"), (500, "InvalidOutput")])
def test_a_refusal_is_not_retried_and_a_fault_stops_the_run(scripted, fault):
    solve = mi.umbridge_op(scripted.url, "shift", level, signature="()->(n)")
    scripted.faults += [(fault[0], error_body(fault[1]))]
    with pytest.raises(mi.ServerError, match=r"1 attempt.*no mesh"):
        sample(Conjugate().model(lambda alpha, x: solve(alpha, x).mean()), particles=500)


def test_an_overdue_request_is_awaited_and_never_sent_again(scripted):
    solve = mi.umbridge_op(scripted.url, "shift", level, signature="()->(n)", timeout=0.25)
    scripted.seconds = 0.5
    assert solve.fn(0, 0.125).tolist() == [1.125] and scripted.received == 1
    scripted.seconds = 2.5
    with pytest.raises(mi.ServerError, match=r"1 attempt.*1\.75 s.*not sent again"):
        solve.fn(0, 0.125)
    assert scripted.received == 2


SPELLINGS = ["nan", "-nan", "NaN", "inf", "-Inf", "Infinity", "-Infinity", "null", '"NaN"', "1e999"]
# What the C++ load balancer throws at the reply of a Python server, and of a C++ one.
UNREADABLE = """Response JSON could not be parsed. Response body: '{"output": [[%s]] }'"""
NULL = "[json.exception.type_error.302] type must be number, but is null"


@pytest.mark.parametrize(
    "fault",
    [
        *((200, f'{{"output": [[\n{word}\n]] }}') for word in SPELLINGS),
        (500, "", UNREADABLE % "-inf"),
        (500, "", NULL),
        (502, UNREADABLE % "NaN"),
        (500, json.dumps({"error": {"type": "InvalidOutput", "message": UNREADABLE % "nan"}})),
    ],
)
def test_non_finite_outputs_can_mean_zero_likelihood(scripted, fault):
    solve = partial(mi.umbridge_op, scripted.url, "shift", level, signature="()->(n)", retries=0)
    scripted.faults += [fault] * 2
    with pytest.raises(mi.SolverFailure):
        solve(nonfinite="failure").fn(0, 0.0)
    with pytest.raises(mi.ServerError, match="nonfinite='failure'"):
        solve().fn(0, 0.0)


@pytest.mark.parametrize(
    "fault",
    [None, (500, ""), (500, "", UNREADABLE % "1.5, "), (502, "<p>No info from nan.example</p>")],
)
def test_no_other_fault_is_zero_likelihood(scripted, fault):
    options = {"signature": "()->(n)", "retries": 0, "nonfinite": "failure"}
    scripted.faults += [fault]
    with pytest.raises(mi.ServerError):
        mi.umbridge_op(scripted.url, "shift", level, **options).fn(0, 0.0)


@pytest.mark.slow
def test_sizes_follow_the_config_and_requests_overlap_up_to_the_limit(scripted):
    solve = mi.umbridge_op(
        scripted.url, "shift", level, signature="()->(n)", max_requests=3, emulate=False
    )
    model = Conjugate().model(lambda alpha, x: solve(alpha, x).mean())
    Conjugate().check(sample(model, particles=400, max_work=4500, cores=None))
    assert 1 < scripted.most <= 3
    assert pickle.loads(pickle.dumps(solve.fn))(2, 0.0).shape == (3,)


class Linear(Scripted):
    """Has 14 inputs and 3 outputs, and a Jacobian that it gives column by column."""

    DESIGN = np.random.default_rng(0).normal(size=(3, 14))

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        replies = {
            "/ModelInfo": {"support": {"Evaluate": True, "ApplyJacobian": True}},
            "/InputSizes": {"inputSizes": [14]},
            "/OutputSizes": {"outputSizes": [3]},
        }
        if self.path == "/Evaluate":
            output = self.DESIGN @ request["input"][0] + 0.3 * 4.0 ** -request["config"]["level"]
            replies[self.path] = {"output": [output.tolist()]}
        elif self.path == "/ApplyJacobian":
            self.server.active.append(self)
            self.server.most = max(self.server.most, len(self.server.active))
            time.sleep(0.05)
            self.server.active.remove(self)
            replies[self.path] = {"output": (self.DESIGN @ request["vec"]).tolist()}
        self.server.faults += [self.path] * ("input" in request)
        self.reply(200, json.dumps(replies[self.path]))


def test_a_jacobians_requests_go_side_by_side_and_are_counted(scripted, tmp_path):
    scripted.RequestHandlerClass = Linear
    solve = mi.umbridge_op(scripted.url, "shift", level, archive=tmp_path / "solves.db")
    with pm.Model() as model:
        outputs = solve(mi.Resolution("alpha", 0), pm.Normal("x", shape=14))
        pm.Normal("y", outputs, 0.5, observed=np.ones(3))
    idata, design, requests = sample(model), Linear.DESIGN, scripted.faults
    exact = design.T @ np.linalg.solve(design @ design.T + 0.25 * np.eye(3), np.ones(3))
    assert_agrees(idata, "x", exact, largest_error=0.03)
    counted = idata.attrs["pilot_solver_calls"] + idata["increments"]["solver_calls"].sum()
    assert counted == len(requests) and requests.count("/ApplyJacobian") >= 14
    assert 1 < scripted.most <= 4 and len(solve.archive) > requests.count("/Evaluate")


def test_mistakes_are_explained(scripted, monkeypatch):
    with pytest.raises(mi.ServerError, match=r"Use one of \['shift'\]"):
        mi.umbridge_op(scripted.url, "forward", level)
    with pytest.raises(mi.ModelError, match=r"sizes \[1\].*got \[2\]"):
        mi.umbridge_op(scripted.url, "shift", level).fn(0, np.zeros(2))
    monkeypatch.setitem(sys.modules, "requests", None)
    with pytest.raises(ImportError, match=r"\[umbridge\]"):
        mi.umbridge_op(scripted.url, "shift", level)


@pytest.mark.slow
def test_the_example_survives_a_restart_and_has_gradients():
    port, requests = umbridge_client.free_port(), []
    with ExitStack() as running:
        url = running.enter_context(umbridge_client.server(port))

        def restarting(index):
            requests.append(index)
            if len(requests) == 200:
                running.close()
                running.enter_context(umbridge_client.server(port))
            return level(index)

        solve, x = mi.umbridge_op(url, "elliptic", restarting), pt.dvector()
        gradient = pt.grad(solve(1, x)[2], x).eval({x: [0.4, -0.3]}, mode="FAST_COMPILE")
        steps = [
            elliptic_2d.solve.fn((3, 3), np.array([0.4, -0.3]) + h)[2] for h in 1e-6 * np.eye(3, 2)
        ]
        np.testing.assert_allclose(gradient, (np.array(steps[:2]) - steps[2]) / 1e-6, rtol=1e-4)
        np.testing.assert_allclose(solve.jacobian(1, np.array([0.4, -0.3]))[0][0][2], gradient)
        idata = sample(umbridge_client.build_model(solve), tolerance=2e-3)
    assert len(requests) > 200 and not idata["increments"]["failures"].any()
    assert_agrees(idata, "phi", 0.27823567, coarse=0.26397001)
    assert_agrees(idata, "log_z", 4.6537317, coarse=3.530912)
