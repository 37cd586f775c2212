"""A report as its reader sees it: sentences, tables, and the text and pixels of its pictures."""

import base64
import io
import re
from html import unescape

import numpy as np
import PIL.Image

NUMBER = re.compile(r"−?\d[\d,]*(?:\.\d+)?")
ODD_NAMES = ["<b>x</b>", "$5 & $6", "森林", "</script>", "A name that goes on and on " * 3 + "to its end"]


def plain_text(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def assert_shown(text, *values):
    """The text's numbers are the values, each rounded to the decimals that it shows."""
    found = NUMBER.findall(text)
    assert len(found) == len(values), (text, values)
    for shown, value in zip(found, values, strict=True):
        error = abs(float(shown.replace(",", "").replace("−", "-")) - value)
        assert error <= 0.5001 * 10.0 ** -len(shown.partition(".")[2]), (text, value)


class Page:
    def __init__(self, outcome):
        assert outcome.code == 0, outcome.stderr
        self.outcome, self.path = outcome, outcome.out / "report.html"
        self.html = self.path.read_text("utf-8")
        self.sections = dict(re.findall(r'<section id="(\w+)">(.*?)</section>', self.html, re.DOTALL))
        self.text = plain_text("".join(self.sections.values()))

    def between(self, start, end):
        return self.text.split(start, 1)[1].split(end, 1)[0]

    def table(self, caption):
        """The rows of cells, the header first."""
        table = self.html.split(f'<table aria-label="{caption}', 1)[1].split("</table>", 1)[0]
        return [
            [plain_text(cell) for cell in re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.DOTALL)]
            for row in table.split("<tr>")[1:]
        ]

    def drawings(self, section):
        found = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', self.sections[section])
        return [base64.b64decode(each).decode() for each in found]


def pixels_of(drawing):
    """The first bitmap in a drawing, as RGBA with north up."""
    png = base64.b64decode(re.search(r'image/png;base64,([^"]+)', drawing)[1])
    return np.asarray(PIL.Image.open(io.BytesIO(png)).convert("RGBA"))[::-1]
