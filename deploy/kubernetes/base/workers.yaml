apiVersion: apps/v1
kind: Deployment
metadata:
  name: sirfarm-workers
spec: # with no `replicas`, since applying again would then undo `kubectl scale`
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/component: worker
    spec:
      containers:
        - name: sirfarm
          command: [python, -P, -m, sirfarm.farm.kubernetes.dask_pod, worker]
          args:
            - $(SCHEDULER)
            - --threads=$(THREADS)
            - --memory-bytes=$(MEMORY_BYTES)
            - --host=$(POD_IP)
            - --port=8788
            - --nanny-port=8789
            - --health-port=8787
            - --timeout=300
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: THREADS
              valueFrom:
                resourceFieldRef: { resource: limits.cpu }
            - name: MEMORY_BYTES
              valueFrom:
                resourceFieldRef: { resource: limits.memory }
          ports:
            - { name: worker, containerPort: 8788, protocol: TCP }
            - { name: nanny, containerPort: 8789, protocol: TCP }
            - { name: health, containerPort: 8787, protocol: TCP }
          resources: # `sirfarm plan` gives the memory of a task, and each core runs one
            requests: { cpu: "1", memory: 4Gi }
            limits: { cpu: "1", memory: 4Gi }
          startupProbe:
            httpGet: { path: /health, port: health }
            periodSeconds: 5
            failureThreshold: 72 # longer than --timeout: a worker serves nothing until it has a scheduler
          livenessProbe:
            httpGet: { path: /health, port: health }
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 10
