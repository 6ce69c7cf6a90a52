apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sirfarm-s3
  labels:
    app.kubernetes.io/name: sirfarm
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sirfarm
    matchExpressions:
      - { key: app.kubernetes.io/component, operator: In, values: [worker, generate, shell] }
  policyTypes: [Egress]
  egress:
    - ports: # to anywhere, since a policy cannot name a host. Add `to` if you know the addresses
        - { protocol: TCP, port: 443 }
