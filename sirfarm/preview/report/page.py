"""One self-contained HTML page about a store, from a bounded number of its samples."""

from collections.abc import Callable
from importlib.resources import files

import jinja2
import numpy as np
from markdown_it import MarkdownIt

from sirfarm.data.format.array_metadata import Json
from sirfarm.data.info import describe_store
from sirfarm.data.ledger import read_done
from sirfarm.data.parameter_ranges import parameter_ranges, parameter_values
from sirfarm.data.reading.sample_reader import SampleReader
from sirfarm.data.storage.urls import Location
from sirfarm.errors import RunError
from sirfarm.preview.output_file import File, check_output, write_output
from sirfarm.preview.report.class_balance import class_balances
from sirfarm.preview.report.contact_sheet import contact_sheet
from sirfarm.preview.report.histograms import histograms
from sirfarm.preview.report.subsets import affordable, in_runs

_PARAMETER_SAMPLES = 64, 8192  # the minimum and maximum
_MAX_LISTED_BLOCKS = 1000  # a larger store's size is computed from its layout


def write_report(store: Location, page: File, card: Callable[[Json], str]) -> Json:
    """Write the page, and return the store's summary. `card` makes the dataset card's Markdown."""
    check_output(page, "page", ("html", "htm"))
    reader = SampleReader(store)
    facts = describe_store(
        reader.store, list_files=reader.samples <= _MAX_LISTED_BLOCKS * reader.layout.block
    )
    done = np.flatnonzero(read_done(reader.store, reader.layout.done, reader.samples))
    if not done.size:
        raise RunError(f"{reader.store} has no sample that is done. Run sirfarm generate on its recipe.")

    parameters = [array for array in reader.layout.ledger if array.path.startswith("parameters/")]
    parameters.sort(
        key=lambda array: [word.zfill(9) if word.isdigit() else word for word in array.path.split(".")]
    )
    surveyed = np.zeros(reader.samples, bool)
    surveyed[in_runs(done, affordable(parameters, *_PARAMETER_SAMPLES))] = True
    facts |= parameter_ranges(reader.store, surveyed)
    values = {array.path: parameter_values(reader.store, array, surveyed) for array in parameters}
    power = values.get("parameters/attenuation_power")
    if power is None:
        power = np.full(facts["ranged"], facts["settings"]["medium"].get("attenuation_power", 1))
    plots = [plot for array in parameters for plot in histograms(array, values[array.path], power)]
    frame = reader.frames // 2
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    text = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        name=reader.store.name,
        store=facts,
        frame=f"frame {frame} of 0–{reader.frames - 1}" if reader.frames > 1 else "",
        sheet=contact_sheet(reader, done, frame),
        histograms=plots,
        balances=class_balances(reader, done, frame),
        card=_card_html(card(facts)),
    )
    write_output(page, text.encode(errors="replace"))  # a file's name need not be valid Unicode
    return facts


def _card_html(markdown: str) -> str:
    """The card without its title, as a section of the page. Raw HTML, links and images stay text."""
    parser = MarkdownIt("zero").enable(
        ["table", "fence", "heading", "list", "blockquote", "backticks", "emphasis", "escape"]
    )
    tokens = parser.parse(markdown.partition("\n")[2])
    for token in tokens:
        if token.tag == "h2":
            token.tag = "h3"
    return str(parser.renderer.render(tokens, parser.options, {}))
