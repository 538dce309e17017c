"""A hash of all of a user's code that a part reaches, so that edited code gets no old counts.

A walk starts at the part. It goes through classes, functions and modules to the values that they
read, and stops at installed libraries. It looks at the objects in memory and not at source files,
so it serves a notebook too, and it describes the code that will really run.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from dataclasses import MISSING, fields, replace
from functools import lru_cache
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import CellType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from mimodet.parts import bytecode
from mimodet.parts.contents import attributes_of, contents_of
from mimodet.parts.kinds import KINDS, is_built_in
from mimodet.parts.libraries import library_of, library_of_class, location_of
from mimodet.parts.options import option_names
from mimodet.parts.revisions import UNKNOWN, Algorithm, Record, hash_file

# Through these, a function can reach code or settings that it does not name.
_OPAQUE = re.compile(
    r"builtins\.(eval|exec|globals|input|__import__)$|sys\.modules|os\.(environ|getenv|system|popen)"
    r"|importlib\.(?!resources|metadata)|runpy\.|subprocess\."
)
# Entries of a class or a module that do not change what it computes.
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__firstlineno__"),
    *("__dataclass_fields__", "__dataclass_params__", "__match_args__", "__static_attributes__"),
    *("__repr__", "__slotnames__", "__orig_bases__", "__parameters__", "_abc_impl"),
    *("__builtins__", "__cached__", "__file__", "__loader__", "__name__", "__package__"),
    *("__path__", "__spec__", "__warningregistry__"),
}
_NUMBERS = {type(None), type(...), type(NotImplemented), bool, int, float, complex}


def digest(part: Any) -> str | None:
    """A hash of a part or a class, with the code and the current values that it reaches.

    It is None where those cannot be known. All attributes of an object count, except for the values
    of cached properties. Unchanged code has the same hash in every process.
    """
    walk = _walk(part)
    return None if walk.obstacle else walk.digest()


def record_of(part: Algorithm) -> Record:
    """The part's record. That of a user's part also identifies its code, as the option `source`."""
    record = part.as_part()
    if is_built_in(type(part)):
        return record
    # The record itself holds the plain options, and parts among the options have their own records.
    recorded = {name for name in option_names(type(part)) if _is_plain(getattr(part, name))}
    state = {name: value for name, value in attributes_of(part).items() if name not in recorded}
    walk = _walk((type(part), state))
    source = UNKNOWN + walk.obstacle if walk.obstacle else walk.digest()
    # An option of the user's that is called source makes way.
    renamed = {name: "option source" if name == "source" else name for name in record.options}
    options = {renamed[name]: value for name, value in record.options.items()}
    given = [renamed[name] for name in record.given]
    return replace(record, options=options | {"source": source}, given=given)


def imports_of(parts: list[Algorithm]) -> set[str]:
    """The user's modules that the parts import inside functions."""
    return _walk(parts).imported


def registered_classes(parts: list[Algorithm]) -> list[Any]:
    """The user's registered classes that the parts reach, also by building one from its name."""
    seen = _walk(parts).seen
    return [
        c for kind in KINDS for c in kind.classes.values() if id(c) in seen and not is_built_in(c)
    ]


def _walk(start: Any) -> "_Walk":
    walk = _Walk({})
    try:
        walk.visit(start)
        walk.visit_named_parts()
    except RecursionError:
        walk.obstacle = "it holds values that are nested too deeply"
    return walk


class _Walk:
    def __init__(self, seen: dict[int, tuple[int, Any]]) -> None:
        self.seen = seen  # By id, each object's number. The object is held, or its id could recur.
        self.found: list[str] = []
        self.words: set[str] = set()  # Of all strings, which may be specs.
        self.imported: set[str] = set()
        self.obstacle = ""  # Why the walk is incomplete.

    def digest(self) -> str:
        return hashlib.sha256("\0".join(self.found).encode(errors="replace")).hexdigest()[:16]

    def visit(self, value: Any) -> None:
        kind = type(value)
        if kind in _NUMBERS:
            self.found.append(hex(value) if kind is int else repr(value))
        elif kind is str:
            self.found.append(repr(value))
            self._text(value, "")
        elif kind is bytes:
            self.found.append(hashlib.sha256(value).hexdigest())
        elif kind is tuple:  # Python shares equal tuples at will, so their identity must not count.
            self._items(value)
        elif kind is frozenset:
            self._set(value)
        elif id(value) in self.seen:
            self.found.append(f"again {self.seen[id(value)][0]}")
        else:
            self.seen[id(value)] = len(self.seen), value
            _VISITS.get(kind, _Walk._object)(self, value)

    def visit_named_parts(self) -> None:
        """Code may build another part from its name, as mimodet.detector("mine") does."""
        while words := self.words:
            self.words = set()
            named = {(k.word, w): k.classes[w] for k in KINDS for w in words if w in k.classes}
            for _, cls in sorted(named.items()):
                if id(cls) not in self.seen:
                    self.visit(cls)

    def _text(self, text: str, module_file: str) -> None:
        """A file that it names counts too, in the working directory or beside the module."""
        words, may_be_file = _understand(text)
        self.words.update(words)
        if may_be_file:
            paths = Path(text), Path(module_file).parent / text
            self.found += dict.fromkeys(map(hash_file, filter(os.path.isfile, paths)))

    def _items(self, items: Any) -> None:
        self.found.append(f"{type(items).__name__} of {len(items)}")
        for item in items:
            self.visit(item)

    def _mapping(self, mapping: Any) -> None:
        self._items(list(mapping.items()))

    def _set(self, items: Any) -> None:
        """A set's order differs between processes, so each item is hashed alone."""
        found, seen, hashes = self.found, self.seen, []
        for item in items:
            self.found, self.seen = [], dict(seen)
            self.visit(item)
            hashes.append(self.digest())
        self.found, self.seen = [*found, f"set of {len(hashes)}", *sorted(hashes)], seen

    def _array(self, array: Any) -> None:
        self.found.append(f"array {array.dtype.descr} {array.shape}")
        self.visit(array.tolist() if array.dtype.hasobject else array.tobytes())

    def _cell(self, cell: CellType) -> None:
        try:
            value = cell.cell_contents
        except ValueError:  # The variable has no value yet.
            value = None
        self.visit(value)

    def _namespace(self, namespace: Any) -> None:
        for name in sorted(namespace.keys() - _BOOKKEEPING):
            if not _is_generated(value := namespace[name]):
                self.found.append(name)
                self.visit(value)

    def _library_member(self, library: str, name: str) -> None:
        self.found.append(f"{library} {name}")
        if _OPAQUE.match(name):
            self.obstacle = f"it uses {name.removeprefix('builtins.')}"

    def _module(self, module: ModuleType) -> None:
        """For a module that is passed around, so that anything in it may be used."""
        if library := library_of(module.__name__):
            self._library_member(library, f"{module.__name__}.")
        else:
            self._namespace(vars(module))

    def _class(self, cls: Any) -> None:
        if library := library_of_class(cls):
            self._library_member(library, f"{cls.__module__}.{cls.__qualname__}")
            self.visit(cls.revision if issubclass(cls, Algorithm) else None)
            return
        self.found.append(f"class {cls.__name__}")
        self._items((type(cls), *cls.__bases__))
        namespace = dict(vars(cls))
        if issubclass(cls, Algorithm):  # Its own name is not a spec of another part.
            self.found.append(repr(namespace.pop("name", "")))
        self._namespace(namespace)
        for field in fields(cls) if "__dataclass_fields__" in namespace else ():
            self.found.append(field.name)
            for default in (field.default, field.default_factory):
                if default is not MISSING:
                    self.visit(default)

    def _function(self, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        home = scope.get("__name__") or ""
        if library := library_of(home):
            self._library_member(library, f"{home}.{code.co_qualname}")
            if "<locals>" not in code.co_qualname:  # Otherwise it may wrap a user's function.
                return
        else:
            self._body(bytecode.read(code), scope)
        defaults = function.__defaults__, function.__kwdefaults__
        for place, values in enumerate((*defaults, function.__closure__, vars(function))):
            if values:
                self.visit((place, values))

    def _body(self, reading: bytecode.Reading, scope: dict[str, Any]) -> None:
        self.found.append(reading.instructions)
        for variable, *attributes in reading.global_names:
            if variable in scope:
                self._follow(scope[variable], attributes)
            else:
                self._library_member("builtins", f"builtins.{variable}")
        for statement in reading.imports:
            self._import(statement, scope)
        for text in reading.texts:
            self._text(text, scope.get("__file__") or "")

    def _follow(self, value: Any, attributes: list[str]) -> None:
        """Only what is read counts: `helpers.solve` does not depend on the rest of `helpers`."""
        for place, attribute in enumerate(attributes):
            if isinstance(value, ModuleType) and (library := library_of(value.__name__)):
                self._library_member(library, ".".join([value.__name__, *attributes[place:]]))
                return
            if not _is_stored(value, attribute):
                break
            value = vars(value)[attribute]
        self.visit(value)

    def _import(self, statement: bytecode.Import, scope: dict[str, Any]) -> None:
        """A user's module is imported to look at it. A library is not, since that may be slow."""
        try:
            name = resolve_name(statement.module, scope.get("__package__"))
            package = name.partition(".")[0]
            library = library_of(package)
            if not library and (package in sys.modules or location_of(package)):
                __import__(name, fromlist=statement.members or ())
        except Exception as error:  # A user's module can raise anything.
            self.obstacle = f"it imports {statement.module}, which fails with {error!r}"
            return
        returned = name if statement.members else package
        if library or package not in sys.modules:
            for attributes in statement.uses:
                self._library_member(library or "absent", f"{returned}.{'.'.join(attributes)}")
            return
        self.imported |= {package, name}
        for attributes in statement.uses:
            self._follow(import_module(returned), list(attributes))

    def _object(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, type):
            self._class(value)
        elif isinstance(value, ModuleType):
            self._module(value)
        elif isinstance(value, os.PathLike):
            self.visit(os.fspath(value))
        else:
            self.visit(kind)
            try:
                contents = contents_of(value)
            except Exception:  # Each class refuses to be pickled in its own way.
                self.obstacle = f"it holds a {kind.__name__}, whose contents cannot be read"
                return
            self.visit(contents)


_VISITS: dict[type, Callable[[_Walk, Any], None]] = {
    list: _Walk._items,
    dict: _Walk._mapping,
    MappingProxyType: _Walk._mapping,
    set: _Walk._set,
    np.ndarray: _Walk._array,
    CellType: _Walk._cell,
    FunctionType: _Walk._function,
}


@lru_cache(maxsize=4096)
def _understand(text: str) -> tuple[list[str], bool]:
    """The words in a string, and whether it looks like the name of a file of data."""
    has_suffix = re.search(r"\.(?!py$)[a-zA-Z]\w{0,11}$", text)
    return re.findall(r"[\w+.-]+", text), bool(has_suffix)


def _is_generated(value: Any) -> bool:
    """Whether it is a method that `dataclass` wrote, which follows from the class's fields."""
    return type(value) is FunctionType and value.__code__.co_qualname.startswith("__create_fn__")


def _is_stored(owner: Any, attribute: str) -> bool:
    """Whether reading the attribute of an object only looks it up, and runs no code."""
    if isinstance(owner, type) or attribute not in getattr(owner, "__dict__", ()):
        return False
    return not hasattr(getattr(type(owner), attribute, None), "__get__")


def _is_plain(option: Any) -> bool:
    if type(option) in (tuple, list):
        return not any(isinstance(item, Algorithm) or not _is_plain(item) for item in option)
    return option is None or isinstance(option, int | float | str | os.PathLike | Algorithm)
