apiVersion: v1
kind: ConfigMap
metadata:
  name: sirfarm-settings
data:
  SCHEDULER: tls://sirfarm-scheduler:8786
  # A scheduler runs any code that reaches it, so both ends of a connection must hold the key.
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/sirfarm/tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/sirfarm/tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/sirfarm/tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/sirfarm/tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/sirfarm/tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/sirfarm/tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/sirfarm/tls/tls.key
  # Even with no dashboard Dask serves logs and a proxy over HTTP. This leaves only /health, for probes.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: '["distributed.http.health"]'
  DASK_DISTRIBUTED__WORKER__HTTP__ROUTES: '["distributed.http.health"]'
  # A task's memory cannot be spilled, so a worker that paused might never go on.
  DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE: "False"
  DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED: "False"
