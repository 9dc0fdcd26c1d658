"""Route prompts among three made-up language models, under a dollar budget and a latency budget.

A call's cost and latency are known at once. Its grade comes 25 prompts later, and one in ten never comes.

    python examples/route_prompts.py
"""

import argparse
from collections import Counter, deque

import numpy as np

from torchbandit.live import Deployment

# skill, dollars per 1,000 tokens, seconds per 1,000 tokens
MODELS = {
    "toy-minnow": (0.30, 0.0005, 0.5),
    "toy-otter": (0.60, 0.0030, 1.5),
    "toy-whale": (0.95, 0.0150, 5.0),
}
MOST_TOKENS = 2000
PER_PROMPT = {"usd": 0.004, "seconds": 2.0}
GRADING_DELAY = 25


def call(model, prompt, luck):
    """Stands in for an API call: whether the answer was right, and what it used."""
    skill, usd, seconds = MODELS[model]
    thousands = prompt["tokens"] / 1000
    right = luck < 0.95 - prompt["difficulty"] * (1 - skill) * 1.3
    return right, {"usd": usd * thousands, "seconds": seconds * thousands}


def route(prompts, lucks, budget, random):
    router = Deployment(
        arms=list(MODELS),
        features=["tokens", "difficulty"],
        budget=budget,
        max_consumption={
            "usd": {model: usd * MOST_TOKENS / 1000 for model, (_, usd, _) in MODELS.items()},
            "seconds": {model: seconds * MOST_TOKENS / 1000 for model, (_, _, seconds) in MODELS.items()},
        },
        horizon=len(prompts),
        expire_after=2 * GRADING_DELAY,
    )
    grades, calls, answered = deque(), Counter(), 0
    for i, (prompt, luck) in enumerate(zip(prompts, lucks, strict=True)):
        choice = router.act(prompt)
        calls[choice.arm or "no model"] += 1
        if choice.arm is not None:
            right, used = call(choice.arm, prompt, luck)
            answered += right
            router.observe(choice.id, consumption=used)
            if random.random() < 0.9:
                grades.append((choice.id, right))
        while grades and grades[0][0] <= choice.id - GRADING_DELAY:
            router.observe(*grades.popleft())
        if i == len(prompts) // 2:
            print(f"{prompt}\n{choice}\n{choice.table().round(4).to_string()}\n")

    for id in router.pending:
        router.expire(id)
    print("calls:", dict(calls.most_common()))
    for resource, spent in router.spent.items():
        print(f"{resource}: spent {spent:.2f} of {budget[resource]:.2f}")
    return answered


def answered_by(model, prompts, lucks, budget):
    """How many prompts one model gets right before a budget runs out."""
    left, answered = dict(budget), 0
    for prompt, luck in zip(prompts, lucks, strict=True):
        right, used = call(model, prompt, luck)
        left = {resource: left[resource] - used[resource] for resource in left}
        if min(left.values()) < 0:
            break
        answered += right
    return answered


def main(count):
    random = np.random.default_rng(0)
    prompts = [
        {"tokens": int(random.integers(100, MOST_TOKENS)), "difficulty": round(random.random(), 2)}
        for _ in range(count)
    ]
    lucks = random.random(count)
    budget = {resource: amount * count for resource, amount in PER_PROMPT.items()}

    answered = {"router": route(prompts, lucks, budget, random)}
    answered |= {f"only {model}": answered_by(model, prompts, lucks, budget) for model in MODELS}
    print(f"\nright answers to {count} prompts:")
    for name, right in answered.items():
        print(f"  {name:<16}{right:>6}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--prompts", type=int, default=4000)
    main(parser.parse_args().prompts)
