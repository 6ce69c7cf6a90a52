# An idle pod that reaches the store, for `kubectl exec`. It runs only while you scale it to 1.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sirfarm-shell
spec:
  replicas: 0
  selector:
    matchLabels:
      app.kubernetes.io/component: shell
  template:
    metadata:
      labels:
        app.kubernetes.io/component: shell
    spec:
      containers:
        - name: sirfarm
          command: [sleep, infinity]
          resources:
            requests: { cpu: 100m, memory: 2Gi }
            limits: { cpu: "1", memory: 2Gi }
