"""Run the ```python blocks of the README and of each page under docs/, in order, in a scratch folder.

A block whose first line is "# In a new process" gets one. A ```text block straight after a block of code
must be what that code prints.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n?(?:\n```text\n(.*?)^```)?", re.M | re.S)
DECIMAL = re.compile(r"(-?\d+\.\d+)")
END_OF_BLOCK = "<end of block>"


def agrees(shown, printed):
    """Compare two outputs, whatever their spacing. Another platform may round the last digit differently."""
    old, new = DECIMAL.split(shown), DECIMAL.split(printed)
    if [text.split() for text in old[::2]] != [text.split() for text in new[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) < 1.5 * 10.0 ** -max(len(x.partition(".")[2]) for x in (a, b))
        for a, b in zip(old[1::2], new[1::2], strict=True)
    )


def run(page, update=False):
    text = page.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    code = "".join(f"{block[1]}\nprint({END_OF_BLOCK!r})\n" for block in blocks)
    environment = {**os.environ, "MPLBACKEND": "Agg", "COLUMNS": "120", "PYTHONUTF8": "1"}
    printed = ""
    with tempfile.TemporaryDirectory() as folder:
        for program in filter(str.strip, code.split("# In a new process\n")):
            Path(folder, "page.py").write_text(program, encoding="utf-8")
            command = [sys.executable, "-W", "error::RuntimeWarning", "page.py"]
            result = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
            )
            if result.returncode:
                print(f"FAILED {page}\n{result.stderr}")
                return False
            print(f"ran {page}\n{result.stderr}".rstrip())
            printed += result.stdout

    outputs = zip(blocks, printed.split(END_OF_BLOCK + "\n"), strict=False)
    stale = [(block, new) for block, new in outputs if block[2] is not None and not agrees(block[2], new)]
    for block, new in reversed(stale):
        if update:
            text = text[: block.start(2)] + re.sub(r" +\n", "\n", new) + text[block.end(2) :]
            page.write_text(text, encoding="utf-8")
        else:
            print(f"FAILED {page} shows\n{block[2]}but its code prints\n{new}")
    return update or not stale


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="run only these pages")
    parser.add_argument("--update", action="store_true", help="write the printed output into the pages")
    parser.add_argument("--jobs", type=int, default=2, help="how many pages to run at once")
    options = parser.parse_args()
    pages = options.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    with ThreadPoolExecutor(options.jobs) as pool:
        sys.exit(not all(list(pool.map(lambda page: run(page, options.update), pages))))
