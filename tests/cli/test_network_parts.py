import sphere_dk as sdk


def test_a_networks_parts_come_from_a_config_and_it_continues_from_its_run(command, table, unmapped):
    words = ["fit", table, "value=temp", "model=deepkriging", "model.epochs=5"]
    words.append("model.encoder={_target_:sphere_dk.nn.SplinePyramid,levels:2,resolution:6}")
    for more in ([], ["model.warm_start=run/model.ckpt", "out=again"]):
        status, _, errors = command(*words, *more)
        assert status == 0, errors
    first, second = (sdk.load(f"{name}/model.ckpt") for name in ("run", "again"))
    assert isinstance(first.network.members[0].encoder, sdk.nn.SplinePyramid)
    assert second.summary()["validation_loss"] < first.summary()["validation_loss"]
