"""What a user says between a pass and its signal, about what that signal is to judge."""

from typing import Any

import torch
from torch import Tensor

from torch_hebb.learning.credit import answer, guesses
from torch_hebb.learning.credit.structures import paired
from torch_hebb.learning.credit.tape import Tape


class Answering:
    """The part of a :class:`CreditScheme` that reads and amends the tape of its last pass."""

    training: bool
    tape: Tape | None

    def teach(self, target: Any) -> None:
        """Let a teacher's target stand in for the last output, so that a reward of 1 learns it.

        The reward then only weighs each sample, and 0 leaves it out. Padding is left out too.

        Args:
            target: After a :class:`Choice`, the class of each sample, or −100 to ignore it; a
                reward of 1 then follows the gradient of the cross-entropy. After any other output,
                the wanted output, in any unit; it then follows the gradient of the squared error.
                Several outputs take a tuple or a dict like theirs, with None for those to skip.
        """
        tape, answers, choices = self._recorded(), {}, {}
        for output, given in paired(tape.output, target, "target"):
            head = tape.heads[place := tape.head_of(output)]
            values, layout = head.values.detach(), tape.layout_of(head)
            given = torch.as_tensor(given, device=values.device)
            if head.chosen is None:
                answers[place] = answer.of_target(given, values, layout)
            else:
                choices[place] = answer.Guess(values, answer.one_hot(given, values, layout), layout)
        tape.answers = answer.of_choices(choices, taught=True) | answers

    def replay(self, choices: Any) -> None:
        """Let recorded choices stand in for the last guesses, so that the next reward judges them.

        The network then learns just as if it had made them, from a reward of 0 too.

        Args:
            choices: The index of each sample's choice. Several outputs take a tuple or a dict like
                theirs, with None for those that keep their own guess.
        """
        tape, replayed = self._recorded(), {}
        for output, given in paired(tape.output, choices, "choices"):
            head = tape.heads[place := tape.head_of(output)]
            if head.chosen is None:
                raise ValueError("only the output of a th.Choice can be replayed")
            given = torch.as_tensor(given, device=head.values.device)
            replayed[place] = answer.replayed(given, head.chosen)
        tape.replayed, tape.answers = replayed, None

    def probabilities(self) -> Tensor | tuple[Tensor, ...]:
        """Return the probabilities of the last pass's choice, or a tuple if there were several.

        Ask before the reward, since that changes how a :class:`Choice` guesses.
        """
        heads = self._recorded().heads
        found = [k.chooser.probabilities(k.values) for k in heads if k.chooser is not None]
        if not found:
            raise RuntimeError("the last pass made no choice: end the network in a th.Choice")
        return found[0] if len(found) == 1 else tuple(found)

    def set_credit(self, credit: Any) -> None:
        """Say in which direction a positive signal is to move the last output.

        This is for answers other than a choice: 1 for a predicted value, or the score of a sampled
        action. After a :class:`Choice`, it is the direction of the choice's input. Several outputs
        take a tuple or a dict like theirs; a choice that is given None keeps its own guess.
        """
        tape, answers = self._recorded(), {}
        for output, given in paired(tape.output, credit, "credit"):
            head = tape.heads[place := tape.head_of(output)]
            answers[place] = answer.of_credit(given, head.values, tape.layout_of(head))
        tape.answers = guesses.answers_of(tape, without=answers) | answers

    def weigh(self, weights: Any) -> None:
        """Say how much each sample or step of the last pass counts in its update.

        Args:
            weights: A number of at least 0 for each sample, which multiplies its prediction error.
                A weight of 0 leaves a sample out, whereas a reward of 0 would punish its guess.
        """
        tape = self._recorded()
        weights = torch.as_tensor(weights, device=tape.heads[0].values.device)
        tape.weights = answer.check_weights(weights, [tape.layout_of(h) for h in tape.heads])

    def _recorded(self) -> Tape:
        name = type(self).__name__
        if not self.training:
            raise RuntimeError(
                f"this {name} is in eval() mode, where it keeps no activity and nothing may "
                "change: call train() before the forward pass and the update"
            )
        if self.tape is None:
            raise RuntimeError(
                f"this {name} has no activity to learn from: call the wrapper itself, in train() "
                "mode, before the update"
            )
        return self.tape
