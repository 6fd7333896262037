from eegtrigd.config.loading import example_configs, load_config
from eegtrigd.record.session_writer import SessionWriter, is_in_use


def test_the_folder_is_in_use_until_its_last_write(tmp_path):
    config = load_config(example_configs()["minimal"])
    writer, was_in_use = SessionWriter(tmp_path / "out", "live", config, 0), []
    writer.save_metadata = lambda: was_in_use.append(is_in_use(writer.path))
    writer.close()
    assert was_in_use == [True] and not is_in_use(writer.path)
