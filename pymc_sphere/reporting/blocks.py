"""What a report is made of, besides the text and tables that any result shows."""

import base64
import io
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib.pyplot as plt
from matplotlib.backends.backend_agg import FigureCanvasAgg

from pymc_sphere._display import Block


@dataclass(frozen=True)
class Picture:
    """A PNG image in base 64, and its width on the page in pixels."""

    caption: str
    png: str
    width: int

    @classmethod
    def of(cls, figure: Any, caption: str) -> "Picture":
        """Render a Matplotlib figure, and close it."""
        buffer = io.BytesIO()
        try:
            # `savefig` would draw it twice, and write Matplotlib's web address into the file.
            figure.set_dpi(130)
            FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
        finally:
            plt.close(figure)
        width = round(90 * figure.get_figwidth())
        return cls(caption, base64.b64encode(buffer.getvalue()).decode(), width)


@dataclass(frozen=True)
class Section:
    """A titled run of paragraphs, tables and pictures, and its line in the summary."""

    title: str
    finding: str
    blocks: list[Block | Picture]
    tone: Literal["plain", "good", "bad"] = "plain"
