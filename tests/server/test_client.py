"""A Python client that is generated from the OpenAPI document can call every operation."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import httpx
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate


def generate(document, directory):
    (directory / "openapi.json").write_text(document)
    tools = Path(sys.executable).parent
    options = ["--path", "openapi.json", "--meta", "none", "--fail-on-warning"]
    subprocess.run(
        [tools / "openapi-python-client", "generate", *options, "--output-path", "ebb_client"],
        cwd=directory,
        env=os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"},
        check=True,
    )


def test_a_generated_client_does_all_that_an_application_does(serve, tmp_path, monkeypatch):
    url = serve("serve", "db", "--backups", "copies", "--query-budget", "60s", EBB_TOKEN="secret")
    served = httpx.get(f"{url}/openapi.json", trust_env=False)
    document = served.json()
    validate(document)
    generate(served.text, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    import ebb_client
    from ebb_client import models as m

    client = ebb_client.AuthenticatedClient(url, token="secret", httpx_args={"trust_env": False})
    operations = {
        operation["operationId"]: operation
        for methods in document["paths"].values()
        for operation in methods.values()
    }
    uncalled = set(operations)

    def call(name, body=None, status=200):
        uncalled.discard(name)
        module = importlib.import_module(f"ebb_client.api.default.{name}")
        response = module.sync_detailed(client=client, **({} if body is None else {"body": body}))
        assert response.status_code == status, response.content
        described = operations[name]["responses"][str(status)]["content"].get("application/json")
        if described:
            schema = described["schema"] | {"components": document["components"]}
            Draft202012Validator(schema).validate(response.parsed.to_dict())
        return response.parsed

    def ids(page):
        return [hit.id for hit in page.items]

    schema = {
        "signals": {"buy": {"once_per_user": True}},
        "profiles": {"dear": {"score": "param(w, 1) * price"}},
        "fields": {"price": "number"},
    }
    assert call("define", m.Schema.from_dict(schema)).applied == 1
    assert call("get_schema").profiles["dear"].score == "param(w, 1) * price"

    items = [m.Item(id=name, title=f"Blue {name}", creator="ana", tags=["home"]) for name in "abc"]
    for price, item in enumerate(items):
        item["price"] = price
        item.vector = [1.0, price]
    assert call("put_items", items).applied == 3
    assert call("update_items", [m.Item(id="a", text="A blue mug")]).applied == 1
    stored = call("get_item", m.ItemQuery(item="a"))
    assert (stored.title, stored.text, stored["price"]) == ("Blue a", "A blue mug", 0)

    assert call("put_users", [m.User.from_dict({"id": "bo", "age": 30})]).applied == 1
    assert call("get_user", m.UserQuery(user="bo"))["age"] == 30
    follow = m.Edge(user="bo", kind="follow", target="ana")
    assert call("add_edges", [follow]).applied == 1
    assert call("edge_targets", m.EdgeQuery(user="bo", kind="follow")).ids == ["ana"]
    assert call("followers", m.FollowerQuery(creator="ana")).followers == ["bo"]
    assert call("remove_edges", [follow]).applied == 1

    buy = m.Signal(item="b", user="guest", kind="buy", weight=2, id="1", time="2024-03-01")
    written = call("record_signals", [buy, buy, m.Signal(item="c")])
    assert written.applied == 2 and not written.ignored
    assert call("merge_users", [m.Merge(user="guest", into="bo")]).applied == 1
    assert [event.weight for event in call("history", m.HistoryQuery(user="bo")).events] == [2]
    assert call("has_signals", m.HasSignalsQuery(user="bo", kind="buy", items=["a", "b"])).ids == [
        "b"
    ]
    assert call("item_signals", m.SignalsQuery(item="b")).signals["buy"].count["all"] == 1
    assert call("sample_users", m.SampleQuery(limit=5)).ids == ["bo"]
    call("flush", m.Nothing())

    first = call("retrieve", m.Feed(profile="dear", limit=2, explain=True, facet=["tags", "price"]))
    assert ids(first) == ["c", "b"] and first.items[0].explain[0].value == 2
    assert first.facets["tags"]["home"] == 3 and first.facets["price"].max_ == 2
    assert ids(call("retrieve", m.Feed(profile="dear", cursor=first.cursor))) == ["a"]
    cheapest = m.Feed.from_dict({"profile": "dear", "param": {"w": -1}, "fields": ["price"]})
    assert call("retrieve", cheapest).items[0].fields["price"] == 0
    assert ids(call("groups", m.GroupQuery(field="creator"))) == ["ana"]
    found = call("search", m.SearchQuery(text="mug", mode=m.Mode.TEXT, highlight=True))
    assert ids(found) == ["a"] and found.items[0].highlights[-1].ranges == [[7, 10]]
    assert ids(call("search", m.SearchQuery(vector=[1, 0], formula="relevance", limit=1))) == ["a"]
    assert call("suggest", m.SuggestQuery(prefix="hom")).items[0].type_ == "tag"

    assert call("retract_signals", [m.Retraction(kind="buy", item="b", user="bo")]).applied == 1
    assert call("archive_items", ["a"]).applied == 1
    assert call("restore_items", ["a"]).applied == 1
    assert call("delete_items", ["a"]).applied == 1
    assert call("write_batch", [m.Change(delete="b"), m.Change(signal=m.Signal("c"))]).applied == 2
    assert call("erase_users", [m.Erasure(user="bo", with_signals=True)]).applied == 1
    assert call("undefine", m.Removal(profile="dear")).applied == 1
    assert (tmp_path / "copies" / call("backup", m.Nothing()).backup).is_dir()
    stats = call("stats")
    assert (stats.items, stats.users, stats.load) == (1, 0, "normal")
    assert "ebbdb_items 1" in call("metrics")
    assert call("health").status == "ok"

    failure = call("record_signals", [m.Signal(item="c"), m.Signal(item="c", kind="lik")], 400)
    assert (failure.error.code, failure.error.index) == ("unknown", 1)
    assert not uncalled
