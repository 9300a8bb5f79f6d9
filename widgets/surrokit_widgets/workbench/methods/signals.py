"""The remotely sensed variable: columns of the table, imagery at the places, or image files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from surrokit_widgets.source import literal
from surrokit_widgets.workbench import files
from surrokit_widgets.workbench.methods import places
from surrokit_widgets.workbench.methods.record import COLUMNS, IMAGERY, MORE, Desk
from surrokit_widgets.workbench.script import Code, call
from surrokit_widgets.workbench.sources import Example
from surrokit_widgets.workbench.table import Table, first, match_names, words

_KINDS = {
    "columns": "Columns of the table",
    "score": "One column with a ready score",
    "summaries": "Imagery: each place's colours over time",
    "chips": "Imagery: a picture around each place",
    "files": "An image file for each row",
}
FEATURES = "rsv ndvi evi nbr nir swir red green blue band embedding feature nightlight"
_NOT_COLOURS = "doy qa scl fmask cloud mask quality reliability"
_STEPS = {"date": "Each image", "16 days": "16 days", "month": "Month", "year": "Year"}
_STATISTICS = ("mean", "std", "min", "max", "median", "p10", "p90")
_WITH_MOSAIKS = "make_union(\n    sk.images.Backbone({}),\n    sk.images.Mosaiks(128, stride=2),\n)"
_EMBEDDERS = {
    "mosaiks": ("MOSAIKS, 1,024 features", "sk.images.Mosaiks(1024)"),
    "quick": ("MOSAIKS, 256 features (quick)", "sk.images.Mosaiks(256, stride=2)"),
    "resnet": ("ResNet-18 and MOSAIKS", _WITH_MOSAIKS.format("'timm/resnet18.a1_in1k', size=64")),
    "dino": ("DINOv2 and MOSAIKS", _WITH_MOSAIKS.format("'facebook/dinov2-small', size=70")),
}


def ask(desk: Desk) -> dict[str, Any]:
    """The keywords of `sk.remote_effect` that give the signal."""
    form, table = desk.form, desk.table
    features, paths = _features(table, form.free_columns(table.numbers)), _paths(table)
    imagery = "summaries" if places.has_places(table) else "columns"
    kinds = dict(_KINDS)
    if isinstance(form["data"], Example) and form["data"].presets.get("signal") == "example":
        kinds["example"] = "The example's images"
    guess = "files" if paths else "columns" if features else imagery
    hint = "What was sensed remotely for every unit, and reveals the outcome."
    details = {"guess": guess, "required": True, "keyword": ""}
    kind = form.ask("one", "signal", "Signal", hint, kinds, **details)

    signal: dict[str, Any] = {}
    if kind == "columns":
        hint = "They must be known for every unit, as a plot's greenness is."
        form.columns(table, "rsv", "Signal's columns", hint, guess=features, required=True)
        signal = form.values("rsv")
    elif kind == "score":
        hint = "A prediction of the outcome that was made elsewhere. It is used as it is."
        form.column(table, "representation", "Score", hint, required=True)
        signal = form.values("representation")
    elif kind == "files":
        signal = {"rsv": _ask_files(desk, paths), "embedder": _ask_embedder(desk)}
    elif kind == "example":
        signal = {
            "rsv": Code(f"{desk.script.name('example')}.rsv"),
            "embedder": _ask_embedder(desk),
        }
    elif kind is not None:
        return _ask_imagery(desk, kind)
    form.at(COLUMNS, "Places, for the map")
    places.ask(desk, required=False)
    return signal


def _features(table: Table, numbers: list[str]) -> list[str]:
    cued = set(match_names(FEATURES, numbers))
    return [name for name in numbers if name in cued or words(name)[:1] == ["r"]] or table.family(
        numbers
    )


def _paths(table: Table) -> str | None:
    """The first column that holds the names of image files."""
    row = table.frame[table.names].iloc[0]
    suffixes = (".png", ".jpg", ".jpeg", *files.RASTERS)
    return first(name for name, cell in row.items() if str(cell).lower().endswith(suffixes))


def _ask_files(desk: Desk, guess: str | None) -> Code:
    form, table = desk.form, desk.table
    column = form.column(table, "rsv", "Files' names", "", guess=guess, required=True)
    name = str(table.frame[column].iloc[0]) if column else ""
    beside = [Path(form["data"]).parent] if isinstance(form["data"], str) else []
    folders = dict.fromkeys([Path(), *beside, *(path.parent for path in desk.sources.files)])
    holding = [folder.as_posix() for folder in folders if name and os.path.exists(folder / name)]
    folder = form.ask(
        "file",
        "folder",
        "Their folder",
        "The folder that the names are relative to.",
        holding,
        guess=first(holding),
        required=True,
        keyword="",
    )
    paths = f"[Path({literal(folder)}, str(name)) for name in {table.column(column)}]"
    return _ask_scales(desk, desk.script.assign("images", paths, "rsv"))


def _ask_scales(desk: Desk, images: Code) -> Code:
    hint = "Images that seem to be on different scales are refused otherwise."
    meant = desk.form.flag("one scale", "The images are on one scale", hint, cue=r"scale=1\b")
    return Code(call("sk.images.Images", images, scale=1)) if meant else images


def _ask_embedder(desk: Desk) -> Code | None:
    hint = "It turns images into numbers. ResNet and DINOv2 need a download."
    titles = {key: title for key, (title, _) in _EMBEDDERS.items()}
    key = desk.form.ask("one", "embedder", "Embedding", hint, titles, default="mosaiks")
    return Code(_EMBEDDERS[key][1]) if key else None


def _ask_imagery(desk: Desk, kind: str) -> dict[str, Any]:
    form, script, table = desk.form, desk.script, desk.table
    form.at(IMAGERY)
    found = desk.sources.imagery()
    hint = "A folder of products, a file, or a pattern such as ndvi_*.tif."
    details = {"guess": first(found), "required": True, "keyword": ""}
    source = form.ask("file", "imagery", "Imagery", hint, found, **details)
    if source is None:
        return {}
    cube = _open_cube(desk, source)
    places.ask(desk, required=True)
    dates = [name for name in table.names if table.frame.dtypes[name].kind == "M"]
    for name, label, cues in (
        ("start", "First day", "start from sown planted begin"),
        ("end", "Last day", "end to harvested harvest until"),
    ):
        hint = "A column, or a date like 2021-09-01."
        guess = first(match_names(cues, dates))
        form.ask("open", name, label, hint, dates, guess=guess, blank="no limit")
    given = form.values("start", "end")
    if kind == "summaries":
        times = script.run().variables[cube].indexes["time"]
        form.ask(
            "open",
            "every",
            "One value for each",
            "Periods are counted from each row's first day.",
            _STEPS,
            guess=None if len(times) < 2 else "month" if times.dtype.kind == "M" else "date",
            blank="whole range",
        )
        hint = "They summarise the cloud-free pixels of each place."
        details = {"default": ["mean"], "required": True}
        form.ask("several", "statistics", "Statistics", hint, _STATISTICS, **details)
        indices = ("ndvi", "nbr", "ndmi", "ndwi", "ndbi")
        form.ask(
            "several",
            "indices",
            "Indices",
            "These are computed from the bands. NDVI measures vegetation, and NBR burn scars.",
            indices,
        )
        given |= form.values("every", "statistics", "indices")
    else:
        form.number("size", "Pixels across", "The side of each picture.", default=64)
        form.flag("mask", "Hide what lies outside the outline", "For places that are polygons.")
        given |= form.values("size", "mask")
    about = ["places" if form["places"] else "imagery", "longitude", "latitude", *given, "clouds"]
    about += ["nodata", "scale", "offset"]
    signal = script.assign(
        "signal", call(f"sk.images.{kind}", cube, table.variable, **given), *about
    )
    if kind == "summaries":
        return {"rsv": signal, "embedder": None}
    return {"rsv": _ask_scales(desk, signal), "embedder": _ask_embedder(desk)}


def _open_cube(desk: Desk, source: str) -> Code:
    form, script = desk.form, desk.script
    beside = files.within(source) or files.within(Path(source).parent, 0)
    lists = [
        path.as_posix()
        for path in beside
        if match_names("timeline dates", [path.name]) and path.suffix in ("", ".txt", ".csv")
    ]
    hint = "A text file with a date for each layer, as with MODIS."
    details = {"guess": first(lists), "blank": "in the imagery"}
    form.ask("file", "dates", "File of dates", hint, lists, **details)
    blank = "hide them, if the product has a mask"
    clouds = form.ask("one", "clouds", "Clouds", "", {False: "Keep them"}, blank=blank)

    form.at(IMAGERY, MORE)
    hint = "The only bands to open, or names for a file's unnamed bands."
    names = form.texts("bands", "Names of the bands", hint, blank="such as red, nir")
    for name, label, hint in (
        ("nodata", "Value for no data", "It is added to any that the files declare."),
        ("scale", "Scale", "The true value is the stored one times the scale, plus the offset."),
        ("offset", "Offset", ""),
        ("resolution", "Side of a pixel", "In the units of the imagery's map."),
    ):
        form.number(name, label, hint, blank="as in the files")
    hint = "Such as EPSG:32643, if the files state none."
    form.ask("text", "crs", "Coordinate system", hint, blank="as in the files")
    given = form.values("dates", "nodata", "scale", "offset", "resolution", "crs")
    given |= {"bands": names, "clouds": clouds}
    stamp = files.stamp(source), files.stamp(form["dates"])
    opened = call("sk.images.cube", source, **given)
    cube = script.assign("cube", opened, "imagery", *given, stamp=stamp)

    form.at(IMAGERY)
    bands = list(script.run().variables[cube].data_vars)
    colours = [band for band in bands if not match_names(_NOT_COLOURS, [band])]
    details = {"guess": colours, "required": True, "keyword": ""}
    kept = form.ask(
        "several",
        "kept bands",
        "Bands",
        "Leave out bands that hold dates or quality flags.",
        bands,
        **details,
    )
    return script.assign("cube", f"{cube}[{literal(kept)}]") if kept and kept != bands else cube


def sizes(desk: Desk, variables: Mapping[str, Any]) -> dict[str, int | str]:
    if (cube := variables.get(desk.script.name("cube"))) is None:
        return {}
    signal, times = variables[desk.script.name("signal")], cube.indexes["time"]
    span = f", {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}" if times.dtype.kind == "M" else ""
    told: dict[str, int | str] = {"Dates of the imagery": f"{len(times):,}{span}"}
    if desk.form["signal"] == "chips":
        return told | {"Places without an image": int((~signal.usable).sum())}
    gaps = signal.isna()
    return told | {
        "Features": signal.shape[1],
        "Gaps in them": f"{gaps.to_numpy().sum():,} of {gaps.size:,} values",
        "Places without an image": int(gaps.all(axis=1).sum()),
    }
