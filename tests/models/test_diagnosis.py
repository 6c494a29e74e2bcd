import json

import pytest

from tests.live import infida


@pytest.mark.parametrize(
    ("module", "source", "cause", "fix"),
    [
        ("onnxruntime", "raise ImportError('libcudart.so.13')", "libcudart", "onnxruntime"),
        ("onnxruntime", "", "InferenceSession", "onnxruntime"),
        ("cv2", "raise ImportError('libGL.so.1')", "libGL", "opencv-python-headless"),
    ],
)
def test_the_doctor_names_a_broken_package_and_its_fix(tmp_path, module, source, cause, fix):
    (tmp_path / f"{module}.py").write_text(source)
    result = infida("doctor", "--json", env={"PYTHONPATH": str(tmp_path)})
    (problem,) = json.loads(result.stdout)["problems"]
    assert result.returncode == 1 and cause in problem and f"pip install {fix}" in problem
