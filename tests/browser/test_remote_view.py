import io
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from PIL import Image

from tests.browser.maps import DrawnMap

pytestmark = pytest.mark.slow

FARMS = """
trial = sk.datasets.farmland(300, 300, quality=1, size=24, surveyed=0.3)
result = sk.remote_effect(
    trial.data, treatment="paid", outcome="burned", rsv=trial.rsv, embedder=sk.images.Mosaiks(64)
)
view = sw.explore(result)
view
"""


# Square plots of 40 m, 50 m apart, at 60 degrees north, where degrees would stretch them twofold.
FIELDS = """
import geopandas as gpd, numpy as np, pandas as pd, xarray as xr
rng = np.random.default_rng(0)
burned, inside = rng.random(240) < 0.5, rng.random(240) < 0.5
rows, columns = np.divmod(np.arange(240), 20)
centres = gpd.GeoSeries.from_xy(500_025 + 50 * columns, 6_650_975 - 50 * rows, crs=32632)
plots = gpd.GeoDataFrame(geometry=centres.buffer(20, cap_style="square"))
plots["paid"] = np.where(inside, rng.random(240) < 0.5, np.nan)
plots["burned"] = np.where(inside, np.nan, burned)
scars = np.kron(burned.reshape(12, 20), np.ones((5, 5))) + rng.normal(5, 2, (6, 60, 100))
grid = {"time": pd.date_range("2024-01-01", periods=6, freq="MS")}
grid |= {"y": 6_650_995 - 10 * np.arange(60), "x": 500_005 + 10 * np.arange(100)}
cube = sk.images.cube(xr.DataArray(scars, grid, name="nbr"), crs=32632)
rsv = sk.images.summaries(cube, plots, every="date")
result = sk.remote_effect(plots, treatment="paid", outcome="burned", rsv=rsv)
view = sw.RemoteView(result, imagery=cube)
view
"""


@pytest.fixture
def tile_server():
    """Its address, and the paths that it was asked for."""
    asked, tile = [], io.BytesIO()
    Image.new("RGB", (256, 256), "teal").save(tile, "PNG")

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(tile.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png", asked
        server.shutdown()


def test_the_map_and_the_charts_pick_for_each_other_and_a_click_opens_a_plot(notebook, tile_server):
    lab = notebook(FIELDS)
    page, shown, outcome = lab.page, DrawnMap(lab.page), lab.chart("view.charts['outcome']")
    where = lab.python("sk.images.centres(plots).to_numpy().tolist()")
    at = [shown.place(*where[k]) for k in (0, 10, 200)]
    assert at[1][0] - at[0][0] == pytest.approx(at[2][1] - at[0][1], rel=0.01)  # 500 m each way
    scale = page.locator(".leaflet-control-scale-line")
    metres = int(scale.inner_text().removesuffix(" m"))
    assert scale.bounding_box()["width"] / metres == pytest.approx(
        (at[1][0] - at[0][0]) / 500, 0.02
    )
    page.locator("img.leaflet-image-layer[src^='data:image/webp']").wait_for()

    outcome.drag((0.5, 0.5), (1.05, 0.5))
    lab.until("view.charts['outcome'].selection.get('brush', {}).get('low', [0, 0])[1] == 1")
    picked = lab.python("view.selection")
    assert 0.48 < lab.python("result.units.predicted_outcome.iloc[view.selection].min()") < 0.7
    lab.until(lambda: shown.picked() == len(picked))
    painted = [k for k in range(40, 60) if shown.paint(shown.place(*where[k]), picked=True)[3]]
    assert painted == [k for k in picked if 40 <= k < 60] != []

    def corner(first, second):
        return shown.place(*((a + b) / 2 for a, b in zip(where[first], where[second], strict=True)))

    page.get_by_role("button", name="Select", exact=True).click()
    shown.drag(corner(64, 85), corner(108, 129))
    lab.until("view.selection == [85, 86, 87, 88, 105, 106, 107, 108]")
    lab.until(lambda: sum(bar["top"] - bar["bottom"] for bar in outcome.rows("chosen")) == 8)
    lab.until(lambda: not outcome.signal("brush"))
    page.get_by_text("8 of 240 units picked").wait_for()
    assert lab.python("picked.index.tolist() == view.selection", before="exec(view.code)")

    page.get_by_role("button", name="Select", exact=True).click()
    shown.drag(shown.share(0.5, 0.5), shown.share(0.55, 0.5))  # this moves the map, and no more
    page.get_by_role("button", name="Show all").click()
    lab.until(lambda: abs(shown.place(*where[0])[0] - at[0][0]) < 2)
    page.mouse.click(*shown.place(*where[150]))
    page.get_by_text("Row 150,").wait_for()
    page.get_by_role("img", name="The plot's image").wait_for()
    series = lab.chart("view.charts['map']._card.chart").rows("surrokit_0")
    assert [row["value"] for row in series] == pytest.approx(lab.python("rsv.iloc[150].tolist()"))
    top, main = page.locator(".surrokit-view").bounding_box(), page.locator(".main").bounding_box()
    assert main["y"] + main["height"] - top["y"] <= 640  # a notebook's height on a screen of 768

    page.mouse.click(*shown.share(0.4, 0.01))
    lab.until("view.clicked is None and len(view.selection) == 8")
    page.mouse.click(*shown.share(0.6, 0.01))
    lab.until(lambda: outcome.rows("chosen") == [] and shown.picked() == 0)
    assert lab.python("view.selection") is None and not page.locator(".leaflet-tile").count()

    address, asked = tile_server
    lab.python("0", before=f"view.children = [sw.Map(plots, basemap={address!r})]")
    page.locator(".leaflet-tile-loaded").first.wait_for()
    zoom, x, _ = map(int, asked[0].removesuffix(".png").split("/")[1:])
    assert 360 * x / 2**zoom - 180 == pytest.approx(9, abs=0.05)


def test_a_refit_can_be_cancelled_and_another_joins_the_comparison(notebook):
    lab = notebook(FARMS)
    learner, folds = (lab.page.locator(".surrokit-view select").nth(i) for i in (1, 2))
    lab.python("0", before=ENDLESS)
    learner.select_option("forest")
    lab.page.get_by_role("button", name="Cancel").click()
    lab.until(
        "not view.running and not any(t.name == 'surrokit-fit' for t in threading.enumerate())"
    )
    lab.until(lambda: learner.input_value() == "as fitted")
    assert lab.python("view.result is result")

    lab.python("0", before="sk.RemoteEffect.refit = refit")
    folds.press("3")  # which is also Jupyter's key for making a cell a heading
    lab.page.get_by_role("cell", name="3 folds").wait_for()
    assert "3 folds" in lab.python("view.result.sample")
    lab.page.get_by_role("tab", name="Relevance").click()
    lab.until("bool(view._tabs.children[1].children)")
    assert "response" in lab.chart("view._tabs.children[1].children[-1]").texts()
    assert lab.page.locator(".surrokit-view figure img").count() == 5


ENDLESS = """
import itertools, threading, time
from surrokit.core.runtime.progress import progress

def endless(*_, **__):
    for _ in progress(itertools.count(), "Waiting"):
        time.sleep(0.02)

refit, sk.RemoteEffect.refit = sk.RemoteEffect.refit, endless
"""
