"""The programs that the pods of deploy/kubernetes run."""
