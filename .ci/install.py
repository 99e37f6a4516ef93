"""Install this checkout, for editing, with one extra: ``install.py EXTRA NUMPY``.

With NUMPY=2, `particles` comes without its dependencies, since it pins NumPy below 2.
That environment also gets pandas 2, so that both major versions of each are tested.
"""

import configparser
import subprocess
import sys


def pip(*arguments):
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*command, *arguments], check=True)


def requirements(extra):
    config = configparser.ConfigParser()
    config.read("setup.cfg")
    lines = config["options"]["install_requires"].splitlines()
    lines += config["options.extras_require"][extra].splitlines()
    return [line for line in lines if line and not line.startswith("particles")]


extra, numpy = sys.argv[1:]
if numpy == "2":
    pip("--no-deps", "particles==0.4", "--editable", ".")
    pip("--no-warn-conflicts", "numpy>=2", "pandas<3", *requirements(extra))
else:
    pip("--editable", f".[{extra}]")
