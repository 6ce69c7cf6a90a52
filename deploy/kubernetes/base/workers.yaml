apiVersion: apps/v1
kind: Deployment
metadata:
  name: sirfarm-workers
spec:
  replicas: 4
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
          command: [dask, worker]
          args:
            - $(SCHEDULER)
            - --nthreads=$(THREADS)
            - --memory-limit=$(MEMORY_BYTES)
            - --host=$(POD_IP)
            - --worker-port=8788
            - --nanny-port=8789
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
            - --death-timeout=300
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
            failureThreshold: 72 # longer than --death-timeout: a worker serves nothing until it has a scheduler
          livenessProbe:
            httpGet: { path: /health, port: health }
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 10
