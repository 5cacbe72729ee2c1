"""Self-contained HTML pages: escaped templates and inline figures."""

import base64
import io
from functools import cache
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from mdr_bench import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@cache
def environment() -> Environment:
    """Return the environment for `templates/`, which escapes every value."""
    return Environment(
        loader=PackageLoader("mdr_bench.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: object) -> str:
    """Fill a template.

    One that extends `base.html` needs a `title`, and may fill the blocks `style` and `content`.
    """
    return environment().get_template(template).render(version=__version__, **values)


def data_uri(figure: "Figure", *, dpi: int = 150) -> str:
    """Return a figure as a PNG that an `<img src>` can hold."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return png_uri(buffer.getvalue())


def png_uri(png: bytes) -> str:
    """Return the same for a PNG file's content."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
