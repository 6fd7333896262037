"""A line plot in Braille characters, each of which holds two by four dots."""

from collections.abc import Sequence

from rich.text import Text

_BLANK = 0x2800
_DOTS = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))  # by column, then from the top


class TextPlot:
    def __init__(
        self, columns: int, rows: int, x_span: tuple[float, float], y_span: tuple[float, float]
    ) -> None:
        self._columns, self._rows, self._x_span, self._y_span = columns, rows, x_span, y_span
        self._dots = [[0] * columns for _ in range(rows)]
        self._behind: dict[tuple[int, int], tuple[str, str]] = {}  # character and style

    def line(self, xs: Sequence[float], ys: Sequence[float | None]) -> None:
        """Draw a curve, which breaks where a value is None."""
        last_row = None
        for x, y in zip(xs, ys, strict=True):
            column = self._dot_column(x)
            if y is None or column is None:
                last_row = None
                continue
            row = self._dot_row(y)
            top, bottom = sorted((row, row if last_row is None else last_row))
            for dot_row in range(top, bottom + 1):
                self._dots[dot_row // 4][column // 2] |= _DOTS[column % 2][dot_row % 4]
            last_row = row

    def level(self, y: float, style: str) -> None:
        row = self._dot_row(y)
        dots = chr(_BLANK + _DOTS[0][row % 4])
        self._behind |= {(row // 4, column): (dots, style) for column in range(self._columns)}

    def moment(self, x: float, style: str) -> None:
        if (column := self._dot_column(x)) is not None:
            self._behind |= {(row, column // 2): ("|", style) for row in range(self._rows)}

    def text(self, style: str, ascii_only: bool = False) -> Text:
        text = Text(no_wrap=True)
        for row, cells in enumerate(self._dots):
            text.append("\n" if row else "")
            for column, dots in enumerate(cells):
                char, its_style = self._behind.get((row, column), (" ", style))
                if dots:  # in the colour of what it hides
                    char = "*" if ascii_only else chr(_BLANK + dots)
                elif ascii_only and not char.isascii():
                    char = "-"
                text.append(char, its_style if char != " " else None)
        return text

    def _dot_column(self, x: float) -> int | None:
        left, right = self._x_span
        share = (x - left) / (right - left)
        return round(share * (2 * self._columns - 1)) if 0 <= share <= 1 else None

    def _dot_row(self, y: float) -> int:
        low, high = self._y_span
        return round(min(max((high - y) / (high - low), 0), 1) * (4 * self._rows - 1))
