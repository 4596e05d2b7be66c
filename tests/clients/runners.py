"""Running a piece of an example, in the current directory, and taking what it yields."""

import ast
import subprocess
import sys
from pathlib import Path

from tests.support.waiting import PATIENCE

_INTERPRETERS = {"python": [sys.executable, "-c"], "sh": ["sh", "-ec"]}


def run_process(language, code):
    return subprocess.run(
        [*_INTERPRETERS[language], code],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )


def run_python(code, **names):
    """The value of the last line. It runs in this process, to import each library only once."""
    *statements, last = ast.parse(code).body
    exec(compile(ast.Module(statements, []), "<example>", "exec"), names)
    return eval(compile(ast.Expression(last.value), "<example>", "eval"), names)


def run_shell(code):
    """The bytes of the file `copy` if the code makes one, or else the last word of each line."""
    done = run_process("sh", code)
    assert done.returncode == 0, done.stderr
    copy = Path("copy")
    if not copy.exists():
        return [line.split()[-1] for line in done.stdout.splitlines() if line.strip()]
    body = copy.read_bytes()
    copy.unlink()  # or rclone would find it up to date, and read nothing
    return body


RUNNERS = {"python": run_python, "sh": run_shell}
