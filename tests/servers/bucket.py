"""What the owner of a bucket does, through Amazon's own client: bucket.py ENDPOINT STEP."""

import sys
from typing import Any

import boto3
from botocore.exceptions import ClientError

endpoint, step = sys.argv[1:]
s3: Any = boto3.client(
    "s3", endpoint_url=endpoint, region_name="us-east-1", aws_access_key_id="made-up", aws_secret_access_key="made-up-secret"
)


def is_kept(key: str, version: str) -> bool:
    try:
        s3.delete_object(Bucket="locked", Key=key, VersionId=version)
    except ClientError as error:
        return "WORM" in str(error)
    return False


if step == "create":
    s3.create_bucket(Bucket="plain")
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
    s3.put_object_lock_configuration(Bucket="locked", ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", "Rule": rule})
    assert is_kept("probe", s3.put_object(Bucket="locked", Key="probe", Body=b"x")["VersionId"])
elif step == "tamper":
    first, second = s3.list_object_versions(Bucket="locked", Prefix="trail/")["Versions"][:2]
    assert is_kept(first["Key"], first["VersionId"])
    s3.delete_object(Bucket="locked", Key=first["Key"])
    # More versions than one page of a list holds.
    for _ in range(1001):
        s3.put_object(Bucket="locked", Key=second["Key"], Body=b"forged")
elif step == "plant":
    s3.put_object(Bucket="locked", Key="trail/audit-v1-0000-9999999999999999999.jsonl", Body=b"forged")
else:
    print(s3.list_objects_v2(Bucket="plain")["KeyCount"])
