# Before it removes workers the operator calls the scheduler's HTTP port. It can do with a 404, but not
# with silence.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sirfarm-operator
  labels:
    app.kubernetes.io/name: sirfarm
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sirfarm
      app.kubernetes.io/component: scheduler
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator # where the operator is installed
      ports:
        - { protocol: TCP, port: 8787 }
