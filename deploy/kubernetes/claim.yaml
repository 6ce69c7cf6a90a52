# In no kustomization, so that `kubectl delete -k` can never take the dataset with it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sirfarm-data
spec:
  # Add a storageClassName if the default class cannot be shared between nodes.
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi # `sirfarm plan` gives the dataset's size
