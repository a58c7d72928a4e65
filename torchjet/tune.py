import os
from typing import Any
V: dict = {k: eval(v) for k, v in (w.split("=") for w in os.environ.get("TJ", "").split())}
def T(name: str, default: Any) -> Any:
    return V.get(name, default)
