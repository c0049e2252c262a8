"""Runs a study's code, and puts what it prints and draws after each block."""

import io
import os
import re
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt

_BLOCK = re.compile(r"```python\n(.*?)```\n", re.DOTALL)
_DATA = re.compile(r'folder / "([^"]+)"')
_DPI = 110


def executed(text: str, page: Path) -> str:
    """The Markdown with its output. Figures are saved beside ``page``. A warning is an error."""
    names: dict[str, object] = {}
    figures: list[str] = []

    def run(block: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            exec(compile(block[1], page.name, "exec"), names)
        shown = block[0] + (f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else "")
        for number in plt.get_fignums():
            figures.append(f"{page.stem}-{len(figures) + 1}.png")
            plt.figure(number).savefig(page.with_name(figures[-1]), dpi=_DPI)
            shown += f"\n![The figure that the code above draws]({figures[-1]})\n"
        plt.close("all")
        return shown

    plt.switch_backend("agg")
    if absent := [name for name in _DATA.findall(text) if not Path(os.environ.get("LBP_CVX_DATA", ""), name).exists()]:
        return f"{text}\nThis study was not run, as the folder in `LBP_CVX_DATA` lacks `{absent[0]}`.\n"
    return _BLOCK.sub(run, text)
