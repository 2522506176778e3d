"""Published data sets: who made them, and how they are found, fetched and checked."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from epi_cli.data.tables.download import download
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.folders import cache_folder
from epi_cli.progress import Progress


@dataclass(frozen=True)
class Source:
    description: str
    credit: str
    licence: str
    origin: str
    sha256: str

    @property
    def file_name(self) -> str:
        return self.origin.rpartition("/")[2]

    @property
    def url(self) -> str:
        mirror = os.environ.get("EPI_DATA_MIRROR")
        return f"{mirror.rstrip('/')}/{self.file_name}" if mirror else self.origin


_GITHUB = "https://raw.githubusercontent.com"
_DPC = f"{_GITHUB}/pcm-dpc/COVID-19/055e3b04a9cd642516ce62788eae03c201927e9b"
_OUTBREAKS = f"{_GITHUB}/reconhub/outbreaks/8123d5e3686cf722083475ea2c16a719d226b8b9/data"
_EPYDEMIX = (
    f"{_GITHUB}/epistorm/epydemix-data/333273bad1fe3f666363ad7aeedaf17a412f4b1c/data/Germany"
)
_FLUSIGHT = f"{_GITHUB}/cdcepi/FluSight-forecast-hub"
_FLUSIGHT_RULES = f"{_FLUSIGHT}/92469693f9114523f877d69edd5b9d084e7218ad"
_SPATPOMP = f"{_GITHUB}/kidusasfaw/spatPomp/f2f5c970489880f7bad0f5982d2ade7cde97a0ec/data"
_PYPOMP = f"{_GITHUB}/pypomp/pypomp/686667fab6a6c35816db210cdbcbfefd3af8dd61"

SOURCES = {
    "dpc-regions": Source(
        description="COVID-19 in Italy's regions, daily to 2022-04-01",
        credit="Dipartimento della Protezione Civile",
        licence="CC BY 4.0",
        origin=f"{_DPC}/dati-regioni/dpc-covid19-ita-regioni.csv",
        sha256="3ef12a541b9c80f332970d36e7705cc0ea763f3da7eb060bf1166445763194a4",
    ),
    "dpc-italy": Source(
        description="COVID-19 in Italy, daily to 2022-04-01",
        credit="Dipartimento della Protezione Civile",
        licence="CC BY 4.0",
        origin=f"{_DPC}/dati-andamento-nazionale/dpc-covid19-ita-andamento-nazionale.csv",
        sha256="77b37d4026cd6fe2061aaebfbd78e141615378592a4ecb9bb9c15fe5639cc801",
    ),
    "ebola-kikwit-1995": Source(
        description="Ebola onsets and deaths in Kikwit, 1995",
        credit="Khan et al. 1999, through the R package outbreaks",
        licence="GPL >= 2",
        origin=f"{_OUTBREAKS}/ebola_kikwit_1995.RData",
        sha256="b440568471d9b31266645ba918b6d1f551c957bd603d9c93d236a6993f748b69",
    ),
    "influenza-school-1978": Source(
        description="Influenza among 763 boys at a boarding school, 1978",
        credit="British Medical Journal 1978 and De Vries et al., through the R package outbreaks",
        licence="GPL >= 2",
        origin=f"{_OUTBREAKS}/influenza_england_1978_school.RData",
        sha256="395f577bb82f1d93e3a43cfbf6a23330316e80b26bba4b61e7f15fd1cca1f7b2",
    ),
    "jhu-us-confirmed": Source(
        description="Confirmed COVID-19 cases by US county, cumulative, to 2020-07-27",
        credit="Johns Hopkins University CSSE, through a mirror",
        licence="see the origin's terms",
        origin=f"{_GITHUB}/imdevskp/covid_19_jhu_data_web_scrap_and_cleaning/"
        "978d3011fee0f12af4d332bc270f98d481c33147/time_series_covid19_confirmed_US.csv",
        sha256="4293d95f27bc4dd494e2d61f96ca360f19f306127a6b3f3a587a181e7867b014",
    ),
    "rki-influenza": Source(
        description="Influenza cases in Germany by state and age group, by ISO week, "
        "2020-W01 to 2026-W25",
        credit="Robert Koch-Institut",
        licence="CC BY 4.0",
        origin=f"{_GITHUB}/robert-koch-institut/Influenzafaelle_in_Deutschland/"
        "3cf890773bb3b462964a50862ba81226fa771aa7/IfSG_Influenzafaelle.tsv",
        sha256="34cd6841eadb359dd1c838acd7450a821faa3c842c112d2a9ea304c56da14007",
    ),
    "contacts-germany": Source(
        description="Daily contacts in Germany between 16 bands of five years of age, without labels",
        credit="Prem et al. 2021, through epydemix-data",
        licence="GPL-3",
        origin=f"{_EPYDEMIX}/contact_matrices/prem_2021/contacts_matrix_all.csv",
        sha256="abc61dbfa847eb93e5b46c70fb3e8125476c6554b46b005f0db8cbccca1ddefd",
    ),
    "ages-germany": Source(
        description="The population of Germany by year of age, up to 84+",
        credit="Population figures, through epydemix-data",
        licence="GPL-3",
        origin=f"{_EPYDEMIX}/demographic/age_distribution.csv",
        sha256="947e5ac249628489344e3d0a939265891321b54fba459da3d35666a5914fcf7c",
    ),
    "h7n9-china-2013": Source(
        description="Influenza A(H7N9) in China, 2013: a line list of 136 cases, with some dates missing",
        credit="Kucharski et al. 2014, through the R package outbreaks",
        licence="GPL >= 2",
        origin=f"{_OUTBREAKS}/fluH7N9_china_2013.RData",
        sha256="985b0bc7ab295cad644b0170562e9568b4e0469431e5ff5f4f88d30ceadcf6b1",
    ),
    "measles-uk": Source(
        description="Weekly measles cases in 20 towns of England and Wales, 1944 to 1964",
        credit="He, Ionides and King 2010, through the R package spatPomp",
        licence="GPL-3",
        origin=f"{_SPATPOMP}/he10measles.csv",
        sha256="6bd3e0058267279080601ad3a5bc0fcc90f974921dd384b678a606358afbcaef",
    ),
    "measles-uk-demography": Source(
        description="The yearly population and births of those towns",
        credit="He, Ionides and King 2010, through the R package spatPomp",
        licence="GPL-3",
        origin=f"{_SPATPOMP}/he10demography.csv",
        sha256="afc7db17465f3c5a20fee4df60075ae391e67154ad185515a646023643c72a2b",
    ),
    "measles-uk-estimates": Source(
        description="The published estimates and log likelihoods for those towns",
        credit="He, Ionides and King 2010, through pypomp",
        licence="MIT",
        origin=f"{_PYPOMP}/pypomp/data/uk_measles/AK_mles.csv",
        sha256="c9dd976d5f4573484b4a8b78444e4ab5471f4c798ceb9c40088ff25774d5ea55",
    ),
    "measles-london-covariates": Source(
        description="Population, and births delayed by four years, smoothed by month for London and "
        "Halesworth",
        credit="He, Ionides and King 2010, through pypomp",
        licence="MIT",
        origin=f"{_PYPOMP}/tests/data/measles/r_covariates.csv",
        sha256="cf464d5ed823f3678eba90c82fbafffa012c0d5d1d078f1b5d3b62806184be47",
    ),
    "flusight-admissions": Source(
        description="Weekly hospital admissions with influenza by US state, 2022-02-05 to 2025-07-19",
        credit="US CDC, FluSight forecast hub, from NHSN reports",
        licence="MIT",
        origin=f"{_FLUSIGHT}/2993e882494c7be7ffce73910ae6553d3a11cd70/target-data/"
        "target-hospital-admissions.csv",
        sha256="a4993774bd1c2ac358b04a61dea5cb5c8bad6373c409068c141d49c31be519cb",
    ),
    "flusight-locations": Source(
        description="The codes and populations of the FluSight hub's 53 locations",
        credit="US CDC, FluSight forecast hub",
        licence="MIT",
        origin=f"{_FLUSIGHT_RULES}/auxiliary-data/locations.csv",
        sha256="80aaa24750044a837e063812a1d0a22339c8b3a92513f71a23dac613eaaa29e0",
    ),
    "flusight-tasks": Source(
        description="The FluSight hub's tasks.json, with its rounds from 2023-10-07 to 2026-05-30",
        credit="US CDC, FluSight forecast hub",
        licence="MIT",
        origin=f"{_FLUSIGHT_RULES}/hub-config/tasks.json",
        sha256="9b248d5d9a3b0a84333b6ef42a9e25fc0cb9bcd14ba237bce59c2017cf204f6b",
    ),
    "abakaliki-1967": Source(
        description="Smallpox in Abakaliki, 1967: the days of 30 removals among 120 people",
        credit="As given by Huynh 2023",
        licence="ships with epi",
        origin="bundled/abakaliki-1967.csv",
        sha256="7247a8e2c446e4d77f752f95df9f5276524b863412843cc3c331bcbc7b63cc9c",
    ),
}


def source_named(name: str) -> Source:
    if name not in SOURCES:
        raise InputError(
            f"there is no source {quoted(name)}.", suggest(name, SOURCES, "The sources are")
        )
    return SOURCES[name]


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def local_copy(source: Source) -> Path | None:
    """The file that ships with epi, or the one in `$EPI_DATA_DIR`, or an intact one in the cache."""
    if source.origin.startswith("bundled/"):
        return Path(__file__).parent / source.origin
    folder = os.environ.get("EPI_DATA_DIR")
    if folder and (supplied := Path(folder) / source.file_name).is_file():
        return supplied
    cached = cache_folder() / "data" / source.file_name
    try:
        return cached if sha256_of(cached) == source.sha256 else None
    except OSError:  # It is not there, or it is another user's and private.
        return None


def fetch(name: str, progress: Progress) -> Path:
    """The source's file on this machine, downloaded if need be."""
    source = source_named(name)
    path = local_copy(source) or _download(source, progress)
    if sha256_of(path) != source.sha256:
        progress.warn(
            "other-release",
            f"{path} is not the release of {name} that epi knows (its SHA-256 differs). "
            "It is used as it is.",
        )
    return path


def _download(source: Source, progress: Progress) -> Path:
    folder = cache_folder() / "data"
    remedy = (
        f"Get {source.file_name} some other way. Then set EPI_DATA_DIR to the folder that holds it, "
        f"or put it in {folder}."
    )
    return download(source.url, folder / source.file_name, source.sha256, progress, remedy)
