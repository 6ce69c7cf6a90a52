# The key, for the pods that are part of the Dask cluster. Like pod.yaml, it is a patch for any kind.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-dask-pod
spec:
  template:
    spec:
      containers:
        - name: sirfarm
          volumeMounts:
            - name: tls
              mountPath: /etc/sirfarm/tls
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: sirfarm-tls
            defaultMode: 0440
