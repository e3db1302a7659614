"""What the code of an export with code extends, and so what loads it."""

import copy
import logging
from typing import Any, ClassVar

from transformers.utils import cached_file

from dope_bench._errors import DopeError
from dope_bench._methods.settings import Settings
from dope_bench._resolving import exported
from dope_bench._resolving.applying import apply

log = logging.getLogger(__name__)

_LOCATING = ("cache_dir", "force_download", "local_files_only", "proxies", "revision", "subfolder", "token")


class ExportedModel:
    """Stands where `AutoModelForCausalLM` expects a model class, and returns the stock model under `apply`.

    It is no subclass of the stock model, since transformers chooses by class and `model_type` how to read
    a family's weights.
    """

    config_class: ClassVar[Any]
    stock_class: ClassVar[Any]

    @classmethod
    def from_pretrained(cls, source: Any, *args: Any, config: Any = None, **kwargs: Any) -> Any:
        where = {name: kwargs[name] for name in _LOCATING if name in kwargs}
        config = copy.deepcopy(config) if config else cls.config_class.from_pretrained(source, **where)
        exported.built_in(config)  # Refuses a later format.
        record = getattr(config, exported.KEY)
        arguments = dict(record[exported.ARGUMENTS])
        if "plugin" in arguments:
            arguments["plugin"] = cached_file(source, arguments["plugin"], **where)
        _warn_of_changed_code(arguments, record.get("plugins", {}))
        config.__class__ = cls.config_class.__base__
        for name in ("model_type", "auto_map", exported.KEY):
            vars(config).pop(name, None)
        # Shipped frequencies and windows are read against the positions that the source stated.
        config.get_text_config().max_position_embeddings = record[exported.SHIPPED_POSITIONS]
        loaded = cls.stock_class.from_pretrained(source, *args, config=config, **kwargs)
        model = loaded[0] if kwargs.get("output_loading_info") else loaded
        apply(model, **arguments)
        model.config.get_text_config().max_position_embeddings = arguments["target_length"]
        return loaded

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = None) -> None:
        """transformers calls this so that saving a model copies its code. The stock model has none."""

    @classmethod
    def _from_config(cls, config: Any, **kwargs: Any) -> Any:
        raise DopeError("An export of dope-bench needs its weights. Load it with from_pretrained.")


def _warn_of_changed_code(arguments: dict[str, Any], recorded: dict[str, Any]) -> None:
    settings = Settings.parse({name: value for name, value in arguments.items() if name != "load_check"})
    for name, now in settings.plugin_record().items():
        if now["sha256"] != recorded.get(name, {}).get("sha256"):
            log.warning("The code of method=%s in %s has changed since this export.", name, now["file"])
