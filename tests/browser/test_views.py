import pytest

pytestmark = pytest.mark.slow

TESTS = """
tests = sk.datasets.ab_tests(300, 100_000).experiments
proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
view = sw.explore(proxy)
view
"""


def test_the_covariance_view_answers_clicks_brushes_sliders_and_typing(notebook):
    lab = notebook(TESTS)
    scatter, weights = lab.chart("view.charts['scatter']"), lab.chart("view.charts['weights']")
    before = weights.pixels()
    scatter.drag((0.6, 0.02), (0.98, 0.98))
    lab.page.get_by_text("left out by hand").first.wait_for()
    lab.until(
        lambda: (
            sum(row["out"] for row in scatter.rows("points"))
            == lab.python("len(view.selection)")
            > 0
        )
    )
    assert lab.python("len(view.fit.experiments) + len(view.selection)") == 300
    lab.until(lambda: weights.pixels() != before)

    lab.slide(0, 0.5)
    lab.until("abs((view.noise_correlation or {}).get(('s1', 'outcome'), 1)) < 0.02")
    lab.page.get_by_role("tab", name="A new test").click()
    lab.page.locator(".surrokit-view input[type=number]").first.fill("0.1")
    lab.page.get_by_text("on outcome through the surrogates").wait_for()
    shown = lab.python("view.new_test.effect.tidy().iloc[0, 0]")
    fitted = lab.python("view.fit.effect({'s1': 0.1, 's2': 0}).tidy().iloc[0, 0]")
    assert shown == pytest.approx(fitted)

    lab.page.get_by_role("tab", name="Correlations").click()
    lab.chart("view.charts['matrix']").click_mark({"i": 0, "j": 2})
    lab.until("view.pair == ('s2', 'outcome')")
    lab.until(lambda: "s2" in scatter.texts())
    lab.page.locator(".surrokit-view input[type=checkbox]").nth(2).check()
    lab.until("view.whiten")
    lab.until(lambda: "whiten" in scatter.texts().lower())
    assert not lab.python("view.error")
    # The notebook calls its fit `proxy`, and has no `result`.
    assert lab.python("shown.tidy().equals(view.result.tidy())", before="exec(view.code)")


PANEL = """
panel = sk.datasets.dynamic_panel(500)
roles = dict(unit="unit", time="period", treatments="treatment", outcome="outcome")
view = sw.explore(sk.dynamic_effects(panel.data, **roles, covariates=panel.covariates))
view
"""


def test_the_dynamic_view_works_after_a_rerun_a_reload_and_a_restart(notebook):
    lab = notebook(PANEL)
    steps = (lambda: None, lab.run_all, lab.reload, lambda: (lab.restart(), lab.run_all()))
    for t, step in zip((1, 2, 3, 1), steps, strict=True):
        step()
        lab.chart("view.charts['table']").click_mark({"t": t})
        lab.until(f"view.selection == ('treatment', {t + 1})")
        response = lab.chart("view.charts['response']")
        lab.until(lambda t=t, response=response: f"in period {t + 1}" in response.texts())
    lab.page.get_by_role("tab", name="Try a schedule").click()
    lab.slide(3, 0.75)
    lab.until("view.schedule['treatment'][3] > 0.5")
    gain = lab.python("view.policy.tidy().at['difference', 'estimate']")
    lab.page.get_by_text(f"Gain over never treating: {gain:.2f}").wait_for()


def test_a_lab_and_the_long_term_view_follow_their_sliders(notebook):
    lab = notebook("lesson = sw.SurrogateLab()\nlesson", "view = sw.explore(lesson.result)\nview")
    charts = lab.chart("lesson.charts['effect']"), lab.chart("view.charts['effect']")
    for chart, slider, check in zip(
        charts,
        (0, 2),
        ("lesson.selection['autocorrelation'] == 0", "view.selection == 1"),
        strict=True,
    ):
        before = chart.pixels()
        lab.slide(slider, 0)
        lab.until(check)
        lab.until(lambda chart=chart, before=before: chart.pixels() != before)


MANY = """
trial = sk.datasets.remote_trial(clusters=100)
roles = dict(treatment="treatment", outcome="outcome", cluster="cluster")
pilot = sk.remote_effect(trial.data, **roles, rsv=trial.rsv)
tests = sk.datasets.ab_tests(300).experiments
proxy = sk.proxy_metric(tests, outcome="outcome", surrogates=["s1", "s2"])
panel = sk.datasets.dynamic_panel(300, 12, covariates=2, treatments=2)
roles = dict(unit="unit", time="period", treatments=panel.treatments, outcome="outcome")
effects = sk.dynamic_effects(panel.data, **roles, covariates=panel.covariates, heterogeneity="size")
labs = [getattr(sw, name)() for name in sw.__all__ if name.endswith("Lab")]
results = proxy, effects, labs[-1].result, pilot.sensitivity(), proxy.decisions()
planner = sw.Planner(pilot)
display(planner, *labs, *map(sw.explore, results))
"""
# From the view's top to the end of all but its notes, its button for the code and that code.
MAIN_PART = """view => {
    const main = [...view.children].slice(0, -3).map(part => part.getBoundingClientRect().bottom);
    const wide = [view, ...view.querySelectorAll('.surrokit-chart')].some(
        el => el.scrollWidth > el.clientWidth + 1);
    return [Math.max(...main) - view.getBoundingClientRect().top, wide];
}"""


def test_the_main_part_of_every_view_fits_a_laptops_screen_and_the_planner_answers(notebook):
    lab = notebook(MANY)
    lab.page.set_viewport_size({"width": 1366, "height": 768})
    # The browser's own bars take about 100 of the screen's pixels.
    room = lab.page.locator(".jp-Notebook:visible").bounding_box()["height"] - 100
    views = lab.page.locator(".surrokit-view")
    lab.until(lambda: views.count() == lab.python("len(labs) + len(results) + 1"))

    def measured(view):
        charts = view.locator(".surrokit-chart:visible")
        lab.until(
            lambda: charts.count() and charts.evaluate_all("all => all.every(c => c.vegaView)")
        )
        return view.evaluate(MAIN_PART)

    for view in views.all():
        title = view.locator("h3").inner_text()
        height, too_wide = measured(view)
        assert 300 < height <= room and not too_wide, title
        for tab in view.get_by_role("tab").all()[1:]:
            tab.click()
            if tab.inner_text() != "A new test":
                lab.until(
                    lambda view=view: view.locator(".widget-tab-contents canvas:visible").count()
                )
            height, too_wide = view.evaluate(MAIN_PART)
            assert height <= room and not too_wide, (title, tab.inner_text())

    power = lab.chart("planner.charts['power']")
    lab.slide(4, 0.2)
    lab.until(lambda: power.rows("chosen")[0]["labels"] < 300)
    units = lab.page.locator(".surrokit-view input[type=number]").nth(2)
    units.fill("4321")
    units.press("Enter")
    lab.page.get_by_text("With 4,321 units").wait_for()
    lab.page.get_by_role("button", name="I have a budget").click()
    lab.page.get_by_text("The budget is best spent on").wait_for()
    assert lab.python("plan.tidy().equals(planner.result.tidy())", before="exec(planner.code)")
