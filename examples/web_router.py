"""A web service that routes prompts under a budget that renews. Its workers share one store and one set of charts.

pip install flask gunicorn
gunicorn --workers 2 --chdir examples "web_router:create('../runs/web')"
python examples/web_router.py http://127.0.0.1:8000    # in a second terminal: sends made-up traffic
tensorboard --logdir runs/web
"""

import argparse
import json
import random
import time
import uuid
from datetime import timedelta
from pathlib import Path
from urllib.request import Request, urlopen

import torch
from flask import Flask, request

import torchbandit as tb

PRICES = {"toy-minnow": 0.0005, "toy-otter": 0.003, "toy-whale": 0.015}  # dollars per 1,000 tokens
SKILLS = {"toy-minnow": 0.3, "toy-otter": 0.6, "toy-whale": 0.95}  # which only the made-up traffic knows
MOST_TOKENS = 2000


def cost(model, tokens):
    return PRICES[model] * tokens / 1000


def create(folder):
    """Each worker calls this."""
    torch.set_num_threads(1)  # the workers are what runs in parallel
    Path(folder).mkdir(parents=True, exist_ok=True)
    router = tb.Deployment(
        arms=list(PRICES),
        features=["tokens", "difficulty"],
        budget={"usd": 4},
        max_consumption={"usd": {model: cost(model, MOST_TOKENS) for model in PRICES}},
        period=timedelta(minutes=2),  # short enough to watch; a real one would be "day" or "month"
        chooser=tb.choosers.EpsilonGreedy(0.05),  # so that its history can be used to evaluate other policies
        store=Path(folder, "router.db"),
        log_dir=folder,
    )
    app = Flask(__name__)

    @app.put("/decisions/<id>")
    def decide(id):
        choice = router.act(request.json, id=id)
        return {"model": choice.arm, "why": str(choice)}

    @app.put("/decisions/<id>/outcome")
    def report(id):
        if not isinstance(outcome := request.json, dict):
            raise tb.InputError("the outcome must be an object with a reward, a consumption or both")
        return {"complete": router.observe(id, outcome.get("reward"), outcome.get("consumption")).complete}

    @app.get("/budget")
    def budget():
        return {"budget": router.budget, "spent": router.spent, "reserved": router.reserved}

    app.register_error_handler(tb.InputError, lambda error: ({"error": str(error)}, 400))
    app.register_error_handler(tb.StoreError, lambda error: ({"error": str(error)}, 503))
    return app


def call(url, body=None):
    data = None if body is None else json.dumps(body).encode()
    with urlopen(Request(url, data, {"Content-Type": "application/json"}, method="PUT" if data else "GET")) as answer:
        return json.load(answer)


def send_traffic(server, prompts, pause):
    """Each bill is reported at once, and each grade ten prompts later."""
    luck, grades = random.Random(0), []
    for number in range(prompts):
        url, tokens, difficulty = f"{server}/decisions/{uuid.uuid4()}", luck.randint(100, MOST_TOKENS), luck.random()
        decision = call(url, {"tokens": tokens, "difficulty": difficulty})
        if model := decision["model"]:
            call(f"{url}/outcome", {"consumption": {"usd": cost(model, tokens)}})
            grades.append((f"{url}/outcome", {"reward": luck.random() < 0.95 - difficulty * (1 - SKILLS[model])}))
        while len(grades) > (10 if number < prompts - 1 else 0):
            call(*grades.pop(0))
        if number % 100 == 0:
            print(decision["why"])
        time.sleep(pause)
    print(call(f"{server}/budget"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Send made-up traffic to the service.")
    parser.add_argument("server")
    parser.add_argument("--prompts", type=int, default=3000)
    parser.add_argument("--pause", type=float, default=0.1, help="seconds between prompts")
    send_traffic(**vars(parser.parse_args()))
