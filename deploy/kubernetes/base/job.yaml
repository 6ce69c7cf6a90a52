apiVersion: batch/v1
kind: Job
metadata:
  name: sirfarm-generate
  labels:
    app.kubernetes.io/component: generate
spec:
  backoffLimit: 20 # each new pod resumes the store
  podFailurePolicy:
    rules:
      - action: Ignore # preemption and eviction do not count against the limit
        onPodConditions:
          - { type: DisruptionTarget, status: "True" }
      # Only for `check`: from `generate`, 2 may also mean a scheduler or a store that will soon be free.
      - action: FailJob
        onExitCodes: { containerName: check, operator: In, values: [2] }
  template:
    metadata:
      labels:
        app.kubernetes.io/component: generate
    spec:
      restartPolicy: Never
      initContainers:
        - name: check
          image: sirfarm
          command: [sirfarm, plan, /etc/sirfarm/recipe/recipe.toml]
          resources: &resources
            requests: { cpu: 500m, memory: 2Gi }
            limits: { cpu: "1", memory: 2Gi }
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: recipe, mountPath: /etc/sirfarm/recipe, readOnly: true }
            - { name: scratch, mountPath: /tmp }
        - name: wait # so that a slow start uses up no retry, and `generate` has a worker to check
          image: sirfarm
          command: [python, -P, -m, sirfarm.farm.kubernetes.dask_pod, wait]
          args: [$(SCHEDULER), --timeout=600]
          envFrom:
            - configMapRef:
                name: sirfarm-settings
          resources: *resources
          securityContext: *confined
          volumeMounts:
            - { name: tls, mountPath: /etc/sirfarm/tls, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      containers:
        - name: sirfarm
          command: [sirfarm, generate, /etc/sirfarm/recipe/recipe.toml]
          args: # never --overwrite, with which each restart would begin again
            - --output=$(STORE)
            - --scheduler=$(SCHEDULER)
            - --backend=$(BACKEND)
          env:
            - { name: BACKEND, value: cpu }
          resources: *resources
          volumeMounts:
            - { name: recipe, mountPath: /etc/sirfarm/recipe, readOnly: true }
      volumes:
        - name: recipe
          configMap:
            name: sirfarm-recipe
