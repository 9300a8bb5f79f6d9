"""Loaders of public data. A file is sought in SURROKIT_DATA, then in the cache, and then online."""

import hashlib
import io
import os
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import requests
from tqdm.auto import tqdm
from urllib3 import Retry, exceptions

from surrokit.core.runtime.errors import DataError
from surrokit.core.runtime.extras import ignore_warnings, require
from surrokit.core.runtime.files import blame_cache, cache_folder, make_writable, write_atomically

_TIMEOUT = 30.0  # seconds of silence
_PASSING = dict.fromkeys((408, 500, 502, 503, 504), "the server is busy or down, so try later")
_PASSING[429] = "the server is limiting requests, so try again later"
_RETRY = Retry(
    3,
    connect=1,
    read=1,
    other=0,
    status_forcelist=_PASSING,
    backoff_factor=0.5,
    retry_after_max=30,
    raise_on_status=False,
)
_STATUSES = {
    **dict.fromkeys((401, 403), "access was refused"),
    **dict.fromkeys((404, 410), "the file is no longer at that address"),
    407: "the proxy wants a user name and password",
    **_PASSING,
}
# In place of the libraries' own words, which may quote the proxy's password. The first match holds.
_FAULTS: dict[type[Exception], str] = {
    exceptions.ProxyError: "the proxy cannot be reached, or refused to connect",
    exceptions.SSLError: "the secure connection failed, or its certificate could not be verified",
    exceptions.NameResolutionError: "the host could not be looked up, so there may be no network",
    exceptions.NewConnectionError: "the host refused the connection, or cannot be reached",
    exceptions.TimeoutError: f"timed out, with no answer for {_TIMEOUT:g} seconds",
    exceptions.ProtocolError: "the connection broke off, so try again",
    ValueError: "the address cannot be used",
}


@dataclass(frozen=True)
class Source:
    name: str
    url: str
    checksum: str  # "sha256:..." or "md5:..."

    def matches(self, content: bytes) -> bool:
        algorithm, expected = self.checksum.split(":")
        return hashlib.new(algorithm, content, usedforsecurity=False).hexdigest() == expected

    def convert(self, download: bytes) -> bytes:
        return download


@dataclass(frozen=True)
class RTable(Source):
    """A table of numbers that is published for R, and kept as CSV. The checksum is of its sorted
    rows to four decimals, and so holds whichever program converts it."""

    def matches(self, content: bytes) -> bool:
        try:
            table = pd.read_csv(io.BytesIO(content)).astype(float)
        except ValueError:
            return False
        table = table.sort_index(axis=1).sort_values(sorted(table))
        text = table.to_csv(index=False, float_format="%.4f", lineterminator="\n")
        return super().matches(text.encode())

    def convert(self, download: bytes) -> bytes:
        rdata = require("rdata", "files")
        try:
            with ignore_warnings(Warning):  # the checksum is the judge
                (table,) = rdata.read_rda(io.BytesIO(download), default_encoding="utf-8").values()
            return bytes(table.to_csv(index=False).encode())
        except Exception:  # noqa: BLE001  (whatever it is, its checksum will say so)
            return download


_GITHUB = "https://raw.githubusercontent.com"
# The address and checksum are those that torchvision.datasets.EuroSAT uses.
_EUROSAT = Source(
    "EuroSAT.zip",
    "https://huggingface.co/datasets/torchgeo/eurosat/resolve/"
    "c877bcd43f099cd0196738f714544e355477f3fd/EuroSAT.zip",
    "md5:c8fa014336c82ac7804f0398fcb19387",
)
_CROP_BURNING = Source(
    "crop_burning.csv",
    f"{_GITHUB}/asheshrambachan/rsv_replication/4f57e292ebe97fa312ea75105c1d81ae99e4ae2d/"
    "data/clean/cropburn/data.csv",
    "sha256:f8bbd83f1e6e1eec40dcc5bdf12e85b5623d92bf8c4bc0ec5e791e246fb01a80",
)
_VILLAGES = Source(
    "smartcards_villages.csv",
    f"{_GITHUB}/asheshrambachan/remoteoutcome/ae154ea6c5f1c9f3b932f4765f8fe500cdf3ba01/"
    "inst/extdata/poverty_pca.csv",
    "sha256:7c07392ec1132930342eedde73528b2475a66333f3e926f08dc28a43e08e6e82",
)
_COORDINATES = Source(
    "smartcards_coordinates.csv",
    f"{_GITHUB}/asheshrambachan/rsv_replication/4c1f1c01461f44d2aec4ef1a97cf28e5ebe86cec/"
    "data/poverty/processed/features/coordinates.csv",
    "sha256:312aed6314f8198b69cbe8c969ddd319e6115bbf08fcc57cdb6a14ca0cf8a92f",
)
_ASOS = Source(
    "asos.csv",
    "https://osf.io/download/hq8sc/",
    "sha256:aa0cc3f8304fac545f232ec0bc363373f932919f6e72e28908958bc10651ce22",
)
_CAMPAIGNS = Source(
    "campaigns.tab.gz",
    f"{_GITHUB}/cran/CBPS/b26e7852aa7d1d9fa59e607eeaae8fc3ffe7c298/data/Blackwell.tab.gz",
    "sha256:e7bb3c3863f965a7bb55854a0f1ff40f98cdee1441e959e91b1521bddac49050",
)
_DEMOCRACY = RTable(
    "democracy.csv",
    f"{_GITHUB}/cran/PanelMatch/950ecc12262d9f900c6ce4a5f9627bc8220785b2/data/dem.rda",
    "sha256:a404585553da02b9a6c123cbeb9b69d36db68df770c32615c0b229e2cac02370",
)
_GAIN = Source(
    "gain.dta",
    f"{_GITHUB}/OpportunityInsights/Surrogates-Replication-Code/"
    "34201ffdf9e92b96cc37f3ca6a7e66223cd936dd/Data-raw/"
    "simulated%20All%20Locations%20GAIN%20data.dta",
    "sha256:4d5b534c160256fd56d31ef1cf6b21e4fb9a4b858df9c5a985de7d220e2f732d",
)
_AFRICA = f"{_GITHUB}/sustainlab-group/africa_poverty/a595f0d353bff8b65b7b0cd74a2bb692ef2fec06/data"
_DHS = Source(
    "dhs_wealth.csv",
    f"{_AFRICA}/predictions/dhs_ooc_preds_ooc.csv",
    "sha256:de6fdb67ccfc0348f0c5f2aa67d609b0dcba5efeae45a70f999aad31266a841e",
)
_LSMS = Source(
    "lsms_wealth.csv",
    f"{_AFRICA}/predictions/lsms_preds_ooc.csv",
    "sha256:143f510ea73f4681b700e81250325e609e01e6ea5e8c699399ed2c474467cd4d",
)
_MINIMUM_WAGE = RTable(
    "minimum_wage.csv",
    f"{_GITHUB}/bcallaway11/did/9c930239f718c4196353aa27525c09f458f29712/data/mpdta.rda",
    "sha256:e2a52c5336ac24f5b36826e7d10cdd1a5fc8cd4724aedbb773743a20cf533cfa",
)
_MATO_GROSSO = [
    Source(
        f"imagery/mato_grosso_modis/{name}",
        f"{_GITHUB}/vwmaus/dtwSat/4218264e44b2a97b4f9413dbd0ecb1e86bd4f398/inst/lucc_MT/data/{name}",
        f"sha256:{checksum}",
    )
    for name, checksum in {
        "blue.tif": "26904ecba9d96090f97869e21b36a27d9966e4493f54673ac31f07f1921a1015",
        "evi.tif": "bd7357189bc16cb56eecee5d9f6769cdc0c72f8802d74d8152d2fe8190408a15",
        "mir.tif": "26b76331c18ea996fb335dc0d1f998d67a5fdb37f3c1100b4b9b2834fdb54a4e",
        "ndvi.tif": "c99cdf290489a51cb59c705d9465e5b99667739d1f8e6e3420b0cfc676ddae16",
        "nir.tif": "3145637dce1e449ccc40c5f5b3c71d568e958f6d8e083a769c770a74670f4677",
        "red.tif": "98c0fd87b831b2b1627b445b218b2da0169685dfb4ad9442f20fe538f7b07b98",
        "samples.csv": "43805870b646e27dca68554c4a9f6e1cdfb370ab0ceba387a746fcafdc5d1c1d",
        "timeline": "e244841835365e9ce5a950e599c58e63f7960cbaf933a5a106a30985f3b3599d",
    }.items()
]


def eurosat() -> pd.DataFrame:
    """Load Sentinel-2 chips of 64 by 64 RGB pixels, labelled by land use.

    The full set has 27,000 chips (about 90 MB).

    Returns
    -------
    pandas.DataFrame
        One row for each chip: path, land_use and farmland. Farmland is AnnualCrop, PermanentCrop
        and Pasture.

    References
    ----------
    Collected and labelled by Helber, Bischke, Dengel and Borth; MIT licence; Copernicus data.

    Examples
    --------
    >>> import surrokit as sk
    >>> chips = sk.datasets.eurosat()
    >>> sorted(set(chips.loc[chips["farmland"], "land_use"]))
    ['AnnualCrop', 'Pasture', 'PermanentCrop']
    """
    places = [folder / "eurosat" / "2750" for folder in _data_folders()]
    root = next((place for place in places if any(place.glob("*/*.jpg"))), None)
    if root is None:
        root, archive = places[-1], fetch(_EUROSAT)
        # Unpacked aside and then moved, so that an interruption never leaves part of the set.
        with zipfile.ZipFile(archive) as file, blame_cache(cache_folder()):
            make_writable(root.parent)
            with tempfile.TemporaryDirectory(dir=root.parent) as draft:
                file.extractall(draft)
                try:
                    (Path(draft) / "2750").rename(root)
                except OSError:
                    if not any(root.glob("*/*.jpg")):  # or another process was quicker
                        raise
    paths = sorted(root.glob("*/*.jpg"))
    table = pd.DataFrame({"path": paths, "land_use": [path.parent.name for path in paths]})
    return table.assign(farmland=table["land_use"].isin(["AnnualCrop", "PermanentCrop", "Pasture"]))


def mato_grosso() -> Path:
    """Load MODIS imagery of farms in Mato Grosso, Brazil, from 2007 to 2013 (2.4 MB).

    Returns
    -------
    pathlib.Path
        A folder. There is a GeoTIFF for each band (blue, red, nir, mir, ndvi and evi), whose 137
        layers have the dates in the file `timeline`. `samples.csv` has 603 labels of what grew at a
        `longitude` and `latitude`, each in its own farming year, `from` one September `to` the
        next.

    References
    ----------
    From Maus and others, by way of the R package dtwSat; GPL 2 or later. The imagery is NASA's.

    Examples
    --------
    >>> import surrokit as sk
    >>> folder = sk.datasets.mato_grosso()
    >>> len((folder / "timeline").read_text().split())
    137
    """
    paths = [fetch(source) for source in _MATO_GROSSO]
    return paths[0].parent


def crop_burning() -> pd.DataFrame:
    """Load a trial of payments not to burn crop residue: 2,875 plots in 171 villages of Punjab.

    Returns
    -------
    pandas.DataFrame
        One row for each plot. `D` is the offer of payment, randomised by `village_id`. `Y` is 1 for
        an unburned plot. It is kept only for the random spot checks (`is_sc`), since other visits
        were not random, and `experimental` marks all other plots. `R_prob` is a satellite
        classifier's probability of "unburned", and `R_max` and `R_bal` are two thresholds of it.

    References
    ----------
    From Jack, Jayachandran, Kala and Pande, prepared by Rambachan, Singh and Viviano; no licence is
    stated.

    Examples
    --------
    >>> import surrokit as sk
    >>> plots = sk.datasets.crop_burning()
    >>> len(plots), plots["village_id"].nunique()
    (2875, 171)
    """
    plots = pd.read_csv(fetch(_CROP_BURNING))
    checked = plots["is_sc"] == 1
    return plots.assign(Y=plots["Y"].where(checked), experimental=~checked)


def smartcards() -> pd.DataFrame:
    """Load 8,312 villages of Andhra Pradesh, from a trial of biometric payment cards.

    Returns
    -------
    pandas.DataFrame
        One row for each village. `D` is the treatment, randomised by `clusters` and missing outside
        the trial. `Ycons`, `Ylowinc` and `Ymidinc` mark poverty in every village. `R_PC1` is the
        satellite features' first principal component; `longitude` and `latitude` are the village's
        centroid.

    References
    ----------
    From Muralidharan, Niehaus and Sukhtankar (CC BY 4.0), Rambachan, Singh and Viviano (MIT), and
    SHRUG by Asher, Lunt, Matsuura and Novosad (CC BY-NC-SA 4.0).

    Examples
    --------
    >>> import surrokit as sk
    >>> villages = sk.datasets.smartcards()
    >>> print(villages["D"].count(), "of", len(villages), "are in the trial")
    6055 of 8312 are in the trial
    """
    names = {"centroid_lon": "longitude", "centroid_lat": "latitude"}
    places = pd.read_csv(fetch(_COORDINATES), usecols=["shrid2", *names]).rename(columns=names)
    return pd.read_csv(fetch(_VILLAGES)).merge(places, how="left", on="shrid2", validate="1:1")


def dhs_wealth() -> pd.DataFrame:
    """Load 19,669 survey clusters in 23 African countries, with measured and predicted wealth.

    Returns
    -------
    pandas.DataFrame
        One row for each cluster, with `lat`, `lon`, `country`, `year` and `urban`. `label` is the
        survey's index of wealth. The other twelve columns, such as `Resnet-18 MS+NL concat`,
        predict it from satellite images, each without that country's labels.

    References
    ----------
    From Yeh and others (2020), by way of the Demographic and Health Surveys; MIT licence.

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.datasets.dhs_wealth()["country"].nunique()
    23
    """
    return pd.read_csv(fetch(_DHS))


def lsms_wealth() -> pd.DataFrame:
    """Load 3,020 visits to villages in five African countries, most of them visited twice.

    Returns
    -------
    pandas.DataFrame
        One row for each `village` and `year`, with `lat`, `lon` and `country`. `wealthpooled` is
        the survey's index of wealth, and `ms` to `rgbnl_concat` predict it from satellite images.

    References
    ----------
    From Yeh and others (2020), by way of the World Bank's LSMS surveys; MIT licence.

    Examples
    --------
    >>> import surrokit as sk
    >>> sk.datasets.lsms_wealth()["village"].nunique()
    1457
    """
    visits = pd.read_csv(fetch(_LSMS))
    country, year = visits["country_year"].str[:-5], visits["country_year"].str[-4:].astype(int)
    return visits.assign(
        country=country, year=year, village=visits.groupby(["lat", "lon"]).ngroup()
    )


def minimum_wage() -> pd.DataFrame:
    """Load teenage employment in 500 US counties, from 2003 to 2007.

    Returns
    -------
    pandas.DataFrame
        One row for each `countyreal` and `year`. `lemp` is the logarithm of employment, and
        `first.treat` the year in which the state raised its minimum wage, or 0 for never.

    References
    ----------
    From Callaway and Sant'Anna (2021), by way of the R package did; GPL 3.

    Examples
    --------
    >>> import surrokit as sk
    >>> len(sk.datasets.minimum_wage())
    2500
    """
    return pd.read_csv(fetch(_MINIMUM_WAGE))


def asos() -> pd.DataFrame:
    """Load 78 A/B tests of an online shop, as of each test's last day.

    Returns
    -------
    pandas.DataFrame
        One row per arm. The columns are experiment, arm ("control", or a variant's number as text),
        count, and mean_1 to mean_4 and variance_1 to variance_4 for four unnamed metrics. There are
        no covariances, and some variances are missing.

    References
    ----------
    From Liu, Cardoso, Couturier and McCoy; CC BY 4.0.

    Examples
    --------
    >>> import surrokit as sk
    >>> arms = sk.datasets.asos()
    >>> arms["experiment"].nunique(), len(arms)
    (78, 177)
    """
    log = pd.read_csv(fetch(_ASOS), dtype={"experiment_id": str, "variant_id": str})
    keys = ["experiment_id", "variant_id", "metric_id"]
    last = log.sort_values("time_since_start").groupby(keys).tail(1)
    sides = []
    for side, rows in (("c", last.assign(variant_id="control").drop_duplicates(keys)), ("t", last)):
        arms = rows.set_index(keys)[[f"{name}_{side}" for name in ("count", "mean", "variance")]]
        sides.append(arms.set_axis(["count", "mean", "variance"], axis=1))
    wide = pd.concat(sides).unstack("metric_id").rename_axis(["experiment", "arm"])
    table = wide[["mean", "variance"]]
    table = table.set_axis([f"{name}_{metric}" for name, metric in table], axis=1)
    table.insert(0, "count", wide["count"][1].astype(int))
    return table.reset_index()


def campaigns() -> pd.DataFrame:
    """Load 114 US election campaigns over their last five weeks.

    Returns
    -------
    pandas.DataFrame
        One row per `demName` and `time`. `d.gone.neg` is whether the Democrat ran negative adverts
        that week, and `demprcnt` the final share of the vote, repeated on every row. The other
        columns are earlier weeks' adverts and facts about the race.

    References
    ----------
    From Blackwell, by way of the R package CBPS; GPL 2 or later.

    Examples
    --------
    >>> import surrokit as sk
    >>> weeks = sk.datasets.campaigns()
    >>> weeks["demName"].nunique(), weeks["time"].nunique()
    (114, 5)
    """
    return pd.read_csv(fetch(_CAMPAIGNS), sep="\t")


def democracy() -> pd.DataFrame:
    """Load democracy and income in 184 countries, from 1960 to 2010, with gaps.

    Returns
    -------
    pandas.DataFrame
        One row per `country` (a number) and `year`. `democracy` is 0 or 1, `gdp` is 100 times the
        logarithm of GDP per head, and `trade` is exports and imports as a percentage of GDP.

    References
    ----------
    From Acemoglu, Naidu, Restrepo and Robinson (2019), "Democracy Does Cause Growth", by way of the
    R package PanelMatch; GPL 3 or later.

    Examples
    --------
    >>> import surrokit as sk
    >>> countries = sk.datasets.democracy()
    >>> countries["country"].nunique(), countries["year"].nunique()
    (184, 51)
    """
    names = {"wbcode2": "country", "dem": "democracy", "y": "gdp", "tradewb": "trade"}
    return pd.read_csv(fetch(_DEMOCRACY)).rename(columns=names)


def gain() -> pd.DataFrame:
    """Load the GAIN job-training trial as *simulated* by its analysts.

    Returns
    -------
    pandas.DataFrame
        19,170 people at four sites. `treatment` was randomised within `site`. `emp1` to `emp36` are
        employment in each later quarter, and `employment` is their mean.

    References
    ----------
    From Athey, Chetty, Imbens and Kang; no licence is stated.

    Examples
    --------
    >>> import surrokit as sk
    >>> people = sk.datasets.gain()
    >>> len(people), people["site"].nunique()
    (19170, 4)
    """
    people = pd.read_stata(fetch(_GAIN))
    quarters = people[[f"emp{q}" for q in range(1, 37)]].astype(float)
    return people.assign(employment=quarters.mean(axis=1))


def _data_folders() -> list[Path]:
    """Where to look, the cache last."""
    data = os.environ.get("SURROKIT_DATA")
    return [Path(data).expanduser(), cache_folder()] if data else [cache_folder()]


def fetch(source: Source) -> Path:
    """The path of the published file, which is downloaded if need be."""
    *local, cache = _data_folders()
    for path in (folder / source.name for folder in local):
        if path.is_file():
            if not source.matches(path.read_bytes()):
                raise DataError(
                    f"{str(path)!r} is not the published file: its checksum differs. Replace it "
                    f"with {source.url}, or remove it to have it downloaded."
                )
            return path
    target = cache.absolute() / source.name
    with blame_cache(cache):
        if target.is_file() and source.matches(target.read_bytes()):
            return target
        make_writable(target.parent)
    try:
        content = _download(source)
    except (OSError, ValueError) as error:
        fault, form = _describe_fault(error, source.url), "as CSV " * isinstance(source, RTable)
        raise DataError(
            f"Could not download {source.name} ({fault}). Save {source.url} {form}under that name "
            "in a folder, and set the environment variable SURROKIT_DATA to the folder."
        ) from None  # or the traceback could show the proxy's password
    if not source.matches(content := source.convert(content)):
        page = content[:200].lstrip().lower().startswith((b"<!doctype html", b"<html"))
        raise DataError(
            f"What {source.url} sent is not the published {source.name}: its checksum differs. "
            + "It is a web page, such as a proxy's or a network's page for signing in. " * page
            + "Nothing was kept. Try again later."
        )
    with blame_cache(cache):
        write_atomically(target, content)
    return target


def _download(source: Source) -> bytes:
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=_RETRY))
        with session.get(source.url, stream=True, timeout=_TIMEOUT) as response:
            response.raise_for_status()
            size, content = response.headers.get("Content-Length", ""), io.BytesIO()
            total = int(size) if size.isdecimal() else None
            with tqdm(desc=source.name, total=total, unit="B", unit_scale=True, leave=False) as bar:
                for chunk in response.iter_content(2**16):
                    bar.update(content.write(chunk))
    return content.getvalue()


def _describe_fault(error: Exception, url: str) -> str:
    if isinstance(error, requests.HTTPError) and (answer := error.response) is not None:
        meaning = _STATUSES.get(answer.status_code)
        said = f"HTTP {answer.status_code} {answer.reason}" + f": {meaning}" * bool(meaning)
    else:
        causes = error, *error.args, *(getattr(part, "reason", None) for part in error.args)
        found = (text for kind, text in _FAULTS.items() if any(isinstance(c, kind) for c in causes))
        said = next(found, type(error).__name__)
    proxies = requests.utils.get_environ_proxies(url)
    proxy = next((name for name in (url.partition(":")[0], "all") if name in proxies), "")
    return said + f"; it went through the proxy in {proxy.upper()}_PROXY" * bool(proxy)
