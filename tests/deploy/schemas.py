"""Validates a resource as strictly as the packages allow. An unknown field is an error."""

import json

import kubernetes_validate
from cloudcoil.models.keda import v1alpha1 as keda
from cloudcoil.models.prometheus_operator import v1 as prometheus

from render import Json

# The oldest that docs/deployment.md allows, and the newest that kubernetes-validate has.
KUBERNETES = ("1.27", "1.37")
# These models are generated from the CRDs, which the packages do not include.
MODELS = {"keda.sh/v1alpha1": keda, "monitoring.coreos.com/v1": prometheus}
# Strimzi's Maven artifacts include neither its CRDs nor their generator.
UNCHECKED = "kafka.strimzi.io/v1"


def validate(resource: Json) -> None:
    if models := MODELS.get(resource["apiVersion"]):
        getattr(models, resource["kind"]).model_validate_json(json.dumps(resource), strict=True, extra="forbid")
    else:
        for version in KUBERNETES:
            kubernetes_validate.validate(resource, version, strict=True)
