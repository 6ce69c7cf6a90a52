# Another overlay's scheduler and workers, as a DaskCluster. Set the image and the store there.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../volume # or ../s3, or ../gpu
components:
  - ../components/operator
