"""Formulas that use classes, and their rewriting as plain formulas for one class.

Only these forms are read here. All other tokens are passed on, for the parser to judge.

    sum(index, formula)                 the sum over the classes of the index
    family                              its member at the current classes of its own indices
    family[subscript, …]                its member at other classes
    index                               the number of its current class, from 1
    subscript = index [("+" | "-") whole number] | quoted label | whole number
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from epifem.ceilings import MAX_LENGTH, MAX_NESTING
from epifem.errors import suggestion
from epifem.formulas.parser import NAME, OF_PLACES, FormulaError, folded, tokens
from epifem.study.classes.indices import Choice, Indices

type Overs = Mapping[str, Sequence[str]]  # the indices that each name runs over, perhaps none

_LONGEST_NUMBER = 9  # digits in a subscript


@dataclass(frozen=True)
class _Subscript:
    """The class that lies a `shift` on from an `index`'s own, or else one `written` outright."""

    index: str | None = None
    shift: int = 0
    written: str = ""


@dataclass(frozen=True)
class _Mention:
    """The `name` of a compartment, a parameter or an index, with any `subscripts`."""

    name: str
    subscripts: tuple[_Subscript, ...] = ()


@dataclass(frozen=True)
class _Summation:
    """The sum of a `body` over the classes of an `index`."""

    index: str
    body: tuple["_Piece", ...]


type _Piece = str | _Mention | _Summation


class ClassFormula:
    """A formula's `text`, read in terms of some `indices` and the other `names` of its study.

    Making it, and each of its methods, raises `FormulaError` if the text is at fault.

    Attributes:
        bare_names: The names that it uses without subscripts, and whose indices it inherits.
    """

    def __init__(self, text: str, indices: Indices, names: Mapping[str, str]) -> None:
        """`names` has each compartment and parameter under its `folded` name."""
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"is longer than {MAX_LENGTH} characters. Split it into parameters.")
        self._indices, self._names = indices, names
        self._tokens, self._position = [*tokens(text), "", "", ""], 0
        self.bare_names: list[str] = []
        self._pieces = self._read_pieces(depth=0)

    def free_indices(self, overs: Overs) -> tuple[str, ...]:
        """Return the indices on which its value depends, in the order of [indices]."""
        free = self._free_in(self._pieces, overs)
        return tuple(index for index in self._indices.labels if index in free)

    def require_bound(self, overs: Overs, bound: Collection[str]) -> None:
        """Refuse it if it depends on an index besides those that are `bound`."""
        for index in self.free_indices(overs):
            if index not in bound:
                example = self._indices.labels[index][0]
                raise FormulaError(
                    f'depends on the index "{index}", which has no current class here. Add the '
                    f"classes up with sum({index}, …), or choose one, as in NAME['{example}']."
                )

    def written_for(self, overs: Overs, choice: Choice) -> str:
        """Return it as a plain formula, for a `choice` of all its free indices."""
        return self._write(self._pieces, overs, choice)

    # Reading.

    def _take(self) -> str:
        self._position += 1
        return self._tokens[self._position - 1]

    def _next(self) -> str:
        return self._tokens[self._position]

    def _read_pieces(self, depth: int) -> tuple[_Piece, ...]:
        """Read to the end or, at some `depth` within sums, past the bracket that closes the sum."""
        pieces: list[_Piece] = []
        open_brackets = 0
        while token := self._take():
            if depth and token == ")" and open_brackets == 0:
                return tuple(pieces)
            open_brackets += (token == "(") - (token == ")")
            name = token if token in self._indices.labels else self._names.get(folded(token))
            is_place = len(pieces) > 1 and pieces[-1] == "(" and pieces[-2] in OF_PLACES
            if name and not is_place:
                pieces.append(self._read_mention(name))
            elif token == "sum" and self._next() == "(":
                pieces.append(self._read_summation(depth + 1))
            else:
                pieces.append(token)
        if depth:
            raise FormulaError('has a "sum(" that is never closed. Add a ")".')
        return tuple(pieces)

    def _read_summation(self, depth: int) -> _Summation:
        if depth > MAX_NESTING:
            raise FormulaError(f"is nested more than {MAX_NESTING} deep. Simplify it.")
        _, index, comma = self._take(), self._take(), self._take()
        if index not in self._indices.labels or comma != ",":
            example = next(iter(self._indices.labels))
            raise FormulaError(f"gives sum no index. Write it first, as in sum({example}, I).")
        return _Summation(index, self._read_pieces(depth))

    def _read_mention(self, name: str) -> _Mention:
        if self._next() != "[":
            self.bare_names.append(name)
            return _Mention(name)
        self._take()
        subscripts = [self._read_subscript(name)]
        while (mark := self._take()) == ",":
            subscripts.append(self._read_subscript(name))
        if mark != "]":
            raise self._bad_subscript(name)
        return _Mention(name, tuple(subscripts))

    def _read_subscript(self, name: str) -> _Subscript:
        token = self._take()
        if _is_whole(token) or (len(token) > 2 and token[0] in "'\""):
            return _Subscript(written=token)
        if token not in self._indices.labels:
            if not NAME.fullmatch(token):
                raise self._bad_subscript(name)
            hint = suggestion(token, self._indices.labels, "indices")
            raise FormulaError(
                f'has {name}[{token}], but "{token}" is not an index. {hint} A class goes in '
                f"quotes, as in {name}['{token}']."
            )
        if self._next() not in ("+", "-"):
            return _Subscript(token)
        sign, shift = self._take(), self._take()
        if not _is_whole(shift):
            raise self._bad_subscript(name)
        return _Subscript(token, int(sign + shift))

    def _bad_subscript(self, name: str) -> FormulaError:
        index, labels = next(iter(self._indices.labels.items()))
        return FormulaError(
            f"has a subscript of {name} that cannot be read. Write {name}[{index}], "
            f"{name}[{index} - 1] or {name}['{labels[0]}']."
        )

    # Rewriting.

    def _free_in(self, pieces: Sequence[_Piece], overs: Overs) -> set[str]:
        free: set[str] = set()
        for piece in pieces:
            match piece:
                case _Summation(index, body):
                    free |= self._free_in(body, overs) - {index}
                case _Mention(name, ()):
                    free.update([name] if name in self._indices.labels else overs[name])
                case _Mention(_, subscripts):
                    free.update(subscript.index for subscript in subscripts if subscript.index)
        return free

    def _write(self, pieces: Sequence[_Piece], overs: Overs, choice: Choice) -> str:
        words = []
        length = 0
        for piece in pieces:
            if isinstance(piece, _Summation):
                word = self._write_sum(piece, overs, choice)
            elif isinstance(piece, _Mention):
                word = self._write_mention(piece, overs, choice)
            else:
                word = piece
            words.append(word)
            length = _within_limit(length + len(word) + 1)
        return " ".join(words)

    def _write_sum(self, summation: _Summation, overs: Overs, choice: Choice) -> str:
        terms = []
        length = 0
        for inner in self._indices.choices([summation.index]):
            terms.append(f"({self._write(summation.body, overs, {**choice, **inner})})")
            length = _within_limit(length + len(terms[-1]) + 1)
        return f"({'+'.join(terms)})"

    def _write_mention(self, mention: _Mention, overs: Overs, choice: Choice) -> str:
        name, subscripts, indices = mention.name, mention.subscripts, self._indices
        over = overs.get(name, ())
        if not subscripts:
            is_index = name in indices.labels
            return f"({choice[name] + 1})" if is_index else indices.member(name, over, choice)
        if len(subscripts) != len(over):
            has = f"runs over {', '.join(over)}" if over else "has no classes"
            raise FormulaError(
                f"gives {name} {len(subscripts)} subscript(s), but it {has}. "
                + ("Give one for each index." if over else "Remove them, or give it an `over`.")
            )
        chosen = {
            index: self._position_of(name, index, subscript, choice)
            for index, subscript in zip(over, subscripts, strict=True)
        }
        is_within = all(0 <= chosen[index] < len(indices.labels[index]) for index in over)
        return indices.member(name, over, chosen) if is_within else "(0)"

    def _position_of(self, name: str, index: str, subscript: _Subscript, choice: Choice) -> int:
        """Return the class that a `subscript` picks, where a family runs over an `index`."""
        labels, written = self._indices.labels[index], subscript.written
        if subscript.index:
            if not self._indices.are_alike(subscript.index, index):
                raise FormulaError(
                    f'gives {name} the subscript "{subscript.index}" where it runs over "{index}", '
                    "which has other classes. Check the order of the subscripts."
                )
            return choice[subscript.index] + subscript.shift
        if _is_whole(written):
            if not 1 <= int(written) <= len(labels):
                raise FormulaError(
                    f'asks for class {written} of {name}, but "{index}" has those from 1 to '
                    f"{len(labels)}. Give one of them."
                )
            return int(written) - 1
        if written[1:-1] not in labels:
            hint = suggestion(written[1:-1], labels, "classes")
            raise FormulaError(f'has {name}[{written}], which is no class of "{index}". {hint}')
        return labels.index(written[1:-1])


def _is_whole(token: str) -> bool:
    return token.isdecimal() and len(token) <= _LONGEST_NUMBER


def _within_limit(length: int) -> int:
    """Return the `length` of a text that is being written out, or refuse one that is too long."""
    if length > MAX_LENGTH:
        raise FormulaError(
            f"is longer than {MAX_LENGTH} characters once its sums are written out. Make an inner "
            "sum a parameter."
        )
    return length
