# When the Job has ended, this scales the workers, the scheduler and then itself to zero.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sirfarm-scaler
spec:
  replicas: 1 # so applying again starts it, and it restores the number of workers
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: scaler
  template:
    metadata:
      labels:
        app.kubernetes.io/component: scaler
    spec:
      serviceAccountName: sirfarm-scaler
      containers:
        - name: sirfarm
          command: [python, -P, -m, sirfarm.farm.kubernetes.scaler]
          args:
            - --name=sirfarm-scaler
            - --job=sirfarm-generate
            - --deployment=sirfarm-workers
            - --deployment=sirfarm-scheduler
          resources:
            requests: { cpu: 10m, memory: 64Mi }
            limits: { cpu: 500m, memory: 128Mi }
---
apiVersion: v1
kind: ConfigMap # in which the scaler keeps the numbers of replicas between two Jobs
metadata:
  name: sirfarm-scaler
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sirfarm-scaler
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sirfarm-scaler
rules:
  - apiGroups: [batch]
    resources: [jobs]
    resourceNames: [sirfarm-generate]
    verbs: [get]
  - apiGroups: [apps]
    resources: [deployments/scale]
    resourceNames: [sirfarm-workers, sirfarm-scheduler, sirfarm-scaler]
    verbs: [get, patch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [sirfarm-scaler]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sirfarm-scaler
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: sirfarm-scaler }
subjects:
  - { kind: ServiceAccount, name: sirfarm-scaler }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sirfarm-scaler
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sirfarm
      app.kubernetes.io/component: scaler
  policyTypes: [Egress]
  egress:
    - ports: # the API server's. `kubectl get endpointslice kubernetes -n default` shows yours
        - { protocol: TCP, port: 443 }
        - { protocol: TCP, port: 6443 }
        - { protocol: TCP, port: 8443 }
