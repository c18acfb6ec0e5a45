# A private S3 bucket, for viewers who hold a JSON Web Token from your backend, such as
# {"path": "/films/up/", "aud": "video", "exp": 1800000000}.
#
# Credentials are AWS's standard ones: a role, a profile, or AWS_ACCESS_KEY_ID and
# AWS_SECRET_ACCESS_KEY. Give them s3:GetObject, and s3:ListBucket so that a missing key
# is a 404 and not a 403. For MinIO and its like, write http://HOST:9000/BUCKET.
origin: https://my-videos.s3.eu-west-1.amazonaws.com
origin-s3-region: eu-west-1
# For keys of its own, set these two, or origin-s3-profile. Each item of origins can have its own.
# origin-s3-access-key-id: file:/etc/mproxy/s3-key-id
# origin-s3-secret-access-key: file:/etc/mproxy/s3-secret

jwt-keys: file:/etc/mproxy/jwt-key
jwt-algorithms: HS256
jwt-audience: video
cors-origins: "*"

cache-dir: /var/cache/mproxy
disk-size: 80%
