# What every pod has. This is a patch for the Deployments and the Job alike, whatever its kind says.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: every-pod
spec:
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      shareProcessNamespace: true # as process 1, a program that is still loading would ignore SIGTERM
      terminationGracePeriodSeconds: 25 # spot nodes give as little as 30 s
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch # or each new pod would walk the whole dataset
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: sirfarm
          image: sirfarm
          envFrom:
            - configMapRef:
                name: sirfarm-settings
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: scratch
              mountPath: /tmp
      volumes:
        - name: scratch # compiled kernels, and Dask's own files
          emptyDir:
            sizeLimit: 8Gi
