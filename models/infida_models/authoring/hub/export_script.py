"""The exporter's own Python runs this script.

Its arguments are a task, a model's folder and a folder for the result.
"""

import sys


def main(task: str, folder: str, target: str) -> None:
    import timm
    import transformers
    from optimum.exporters.onnx import onnx_export_from_model

    if task == "timm":
        model = timm.create_model(f"local-dir:{folder}", pretrained=True, exportable=True).eval()
        model.config = transformers.PretrainedConfig.from_json_file(f"{folder}/config.json")
        model.config.export_model_type = "default-timm-config"
        task = "image-classification"
    else:
        config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        # The checkpoint holds the backbone's weights too, so they need no download.
        config.use_pretrained_backbone = False
        loader = transformers.AutoModelForImageClassification
        if task == "object-detection":
            loader = transformers.AutoModelForObjectDetection
        model = loader.from_pretrained(folder, config=config, trust_remote_code=False)
    onnx_export_from_model(model, target, task=task, do_validation=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
