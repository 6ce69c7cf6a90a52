apiVersion: apps/v1
kind: Deployment
metadata:
  name: sirfarm-scheduler
spec:
  replicas: 1
  strategy:
    type: Recreate # two schedulers behind one Service would split the workers
  selector:
    matchLabels:
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/component: scheduler
    spec:
      containers:
        - name: sirfarm
          command: [python, -P, -m, sirfarm.farm.kubernetes.dask_pod, scheduler]
          args:
            - --host=$(POD_IP)
            - --port=8786
            - --health-port=8787
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          ports:
            - { name: dask, containerPort: 8786, protocol: TCP }
            - { name: health, containerPort: 8787, protocol: TCP }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { cpu: "1", memory: 2Gi }
          startupProbe:
            httpGet: { path: /health, port: health }
            periodSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /health, port: health }
            timeoutSeconds: 10
          livenessProbe:
            httpGet: { path: /health, port: health }
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 10
---
apiVersion: v1
kind: Service
metadata:
  name: sirfarm-scheduler
spec:
  selector:
    app.kubernetes.io/component: scheduler
  ports:
    - { name: dask, port: 8786, targetPort: dask }
