"""Views in a real kernel: what they leave in a cell's output, and when they are released."""

import ast
import base64
import io
import re

import pytest
from jupyter_client.manager import start_new_kernel
from PIL import Image

pytestmark = pytest.mark.slow

START = """
import weakref, ipywidgets, surrokit as sk, surrokit_widgets as sw
from ipywidgets.widgets.widget import _instances
tests = sk.datasets.ab_tests(100, 200_000).experiments
proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
farms = sk.datasets.farmland(100, 100, size=16)
remote = sk.remote_effect(
    farms.data, treatment="paid", outcome="burned", rsv=farms.rsv, embedder=sk.images.Mosaiks(16)
)
sw.Chart().close()
"""
WIDGET = "application/vnd.jupyter.widget-view+json"


class Kernel:
    def __init__(self, client):
        self.client = client

    def run(self, code, cell=None, deleted=()):
        """The last output. With a `cell` it asks as JupyterLab does, and else as nbconvert."""
        content = {"code": code, "silent": False, "allow_stdin": cell is not None}
        request = self.client.session.msg("execute_request", content)
        request["metadata"] = {"cellId": cell, "deletedCells": list(deleted)} if cell else {}
        self.client.shell_channel.send(request)
        output = None
        while True:
            message = self.client.get_iopub_msg(timeout=120)
            kind, content = message["msg_type"], message["content"]
            assert kind != "error" and "Error in callback" not in content.get("text", ""), content
            if kind in ("execute_result", "display_data"):
                output = content["data"]
            is_ours = message["parent_header"].get("msg_id") == request["msg_id"]
            if is_ours and content.get("execution_state") == "idle":
                return output

    def value(self, expression):
        return ast.literal_eval(self.run(expression)["text/plain"])

    def is_open(self, output):
        return self.value(f"{output[WIDGET]['model_id']!r} in _instances")


@pytest.fixture(scope="module")
def kernel():
    manager, client = start_new_kernel()
    try:
        Kernel(client).run(START)
        yield Kernel(client)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.parametrize(
    "code",
    [
        "sw.explore(proxy)",
        "view = sw.explore(remote)\nview",
        "display(sw.DynamicLab())",
        "unseen = sw.explore(proxy)",
        "sw.Chart(sk.plot(proxy))",
    ],
)
def test_a_rerun_leaves_no_more_widgets_than_it_found(kernel, code):
    counts = []
    for _ in range(2):
        kernel.run(code, cell=code)
        counts.append(kernel.value("len(_instances)"))
    assert counts[0] == counts[1]


def test_a_view_stays_alive_for_as_long_as_something_else_holds_it(kernel):
    make = "shown = sw.explore(proxy)\nshown"
    first = kernel.run(make, "a")
    kernel.run("kept = [shown]", "b")
    second = kernel.run(make, "a")
    assert kernel.value("[any(v is kept[0] for v in Out.values()), bool(kept[0].comm)]") == [1, 1]
    button = kernel.value("kept[0]._code_button.model_id")
    click = {"comm_id": button, "data": {"method": "update", "state": {"value": True}}}
    kernel.client.shell_channel.send(kernel.client.session.msg("comm_msg", click))
    assert kernel.value("kept[0]._code_button.value")

    kernel.run("shown", "c")
    kernel.run("kept = None", "b")
    third = kernel.run(make, "a")
    assert not kernel.is_open(first) and kernel.is_open(second)

    kernel.run("box = ipywidgets.VBox([shown])", "d")
    kernel.run(make, "a", deleted=["c"])
    assert not kernel.is_open(second) and kernel.is_open(third)


def test_without_a_browser_a_view_is_its_text_and_pictures_of_its_charts(kernel):
    output = kernel.run("shown = sw.explore(proxy)\nshown")
    assert WIDGET not in output and "outcome" in output["text/html"]
    pictures = re.findall(r"data:image/png;base64,([^\"]+)", output["text/html"])
    assert len(pictures) == 2  # the scatter, and the weights in the open tab
    for picture in pictures:
        assert len(Image.open(io.BytesIO(base64.b64decode(picture))).getcolors(10**6)) > 100


def test_with_a_browser_no_chart_is_drawn_in_the_kernel(kernel):
    output = kernel.run("sw.explore(proxy)", "e")
    assert WIDGET in output and "A chart is missing" in output["text/html"]
