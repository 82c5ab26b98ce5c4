"""Run the ```python blocks of the README and of each page under docs/, in order, in a scratch folder.

A block whose first line is "# In a new process" gets one. Give paths to run only those pages.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(page):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S))
    with tempfile.TemporaryDirectory() as folder:
        for program in filter(str.strip, code.split("# In a new process\n")):
            Path(folder, "page.py").write_text(program, encoding="utf-8")
            command = [sys.executable, "-W", "error::RuntimeWarning", "page.py"]
            environment = {**os.environ, "MPLBACKEND": "Agg"}
            result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            if result.returncode:
                print(f"FAILED {page}\n{result.stderr}")
                return False
            print(f"ran {page}\n{result.stderr}".rstrip())
    return True


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:]] or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(run, pages))))
