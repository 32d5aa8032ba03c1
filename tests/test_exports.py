import kfstream

# A name may be added here, but never removed.
PROMISED = """
    AsyncClient AsyncSubscription Client Estimate Event Filter KfstreamError LogError MeasurementError Model
    ModelError NoServiceError ServiceError Subscription Track load_model replay
"""


def test_the_exports_are_the_promised_ones():
    assert sorted(kfstream.__all__) == PROMISED.split()
    assert all(callable(getattr(kfstream, name)) for name in kfstream.__all__)
