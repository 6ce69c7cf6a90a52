"""A one-node Kubernetes cluster in namespaces of its own, which runs the manual's commands."""
