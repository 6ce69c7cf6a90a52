# The operator names the Service NAME-scheduler, which is where the Job's --scheduler points.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: sirfarm
  labels:
    app.kubernetes.io/name: sirfarm
spec:
  scheduler:
    metadata:
      labels:
        app.kubernetes.io/name: sirfarm
        app.kubernetes.io/component: scheduler
    spec: {} # copied in by kustomization.yaml
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: sirfarm
        dask.org/component: scheduler
      ports: # the operator looks them up by these names. The second serves only /health
        - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: dask }
        - { name: http-dashboard, protocol: TCP, port: 8787, targetPort: health }
  worker:
    metadata:
      labels:
        app.kubernetes.io/name: sirfarm
        app.kubernetes.io/component: worker
    replicas: 4
    spec: {} # copied in too
