# The pods reach each other's TLS ports and DNS, and nothing else. Probes come from the node, which may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sirfarm
spec:
  podSelector: &ours
    matchLabels:
      app.kubernetes.io/name: sirfarm
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: *ours
      ports: &dask
        - { protocol: TCP, port: 8786 }
        - { protocol: TCP, port: 8788 }
        - { protocol: TCP, port: 8789 }
  egress:
    - to:
        - podSelector: *ours
      ports: *dask
    - ports:
        - { protocol: UDP, port: 53 }
        - { protocol: TCP, port: 53 }
