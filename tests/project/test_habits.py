"""Habits that make the source hard to read, and for which ruff has no rule."""

import ast
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "service" / "caraway"


@cache
def modules():
    return {path.relative_to(SOURCE): ast.parse(path.read_text("utf-8")) for path in sorted(SOURCE.rglob("*.py"))}


def names_in(node):
    return {ast.unparse(part) for part in ast.walk(node) if isinstance(part, ast.Name | ast.Attribute)}


def packs_assignments(node):
    """A swap needs one line, as each side reads the other."""
    if not (isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)):
        return False
    if not isinstance(node.value, ast.Tuple) or any(isinstance(part, ast.Starred) for part in node.value.elts):
        return False
    return not {ast.unparse(target) for target in node.targets[0].elts} & names_in(node.value)


def is_truth(node):
    is_cast = isinstance(node, ast.Call) and ast.unparse(node.func) in ("bool", "any", "all", "isinstance")
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_cast or is_negation or isinstance(node, ast.Compare)


def is_text_or_list(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple)


def multiplies_by_a_truth(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    sides = [node.left, node.right]
    return any(map(is_truth, sides)) and any(map(is_text_or_list, sides))


def nests_conditionals(node):
    return isinstance(node, ast.IfExp) and any(isinstance(part, ast.IfExp) for part in (node.body, node.orelse))


def changes_its_object_when_read(node):
    if not (isinstance(node, ast.FunctionDef) and "property" in map(ast.unparse, node.decorator_list)):
        return False
    stored = (part for part in ast.walk(node) if isinstance(part, ast.Attribute) and isinstance(part.ctx, ast.Store))
    return any(ast.unparse(part).startswith("self.") for part in stored)


HABITS = {
    packs_assignments: "a, b = x, y",
    multiplies_by_a_truth: "'s' * (count > 1)",
    nests_conditionals: "a if b else c if d else e",
    changes_its_object_when_read: "@property\ndef size(self): self.read = True",
}


@pytest.mark.parametrize("habit", HABITS)
def test_the_source_is_free_of_the_habit(habit):
    assert any(map(habit, ast.walk(ast.parse(HABITS[habit]))))
    assert [f"{path}:{node.lineno}" for path, tree in modules().items() for node in ast.walk(tree) if habit(node)] == []


def test_each_class_has_a_name_of_its_own():
    places = defaultdict(list)
    for path, tree in modules().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                places[node.name].append(str(path))
    shared = {name: paths for name, paths in places.items() if len(paths) > 1}
    # Programs know both by this name: one from the Python package, and one from the API's description.
    assert shared == {"Report": ["client/frames.py", "report/schema.py"]}
