# Fill one raster on Kubernetes, under the Dask operator:
#
#   kubectl create secret generic gmrfscale-storage --from-env-file storage.env
#   kubectl apply -f deploy/daskjob.yaml
#
# Set the image, the two URLs, the number of workers and the operator's namespace first. A job that
# failed resumes from its checkpoint, beside the output, when it is deleted and applied again.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gmrfscale
spec:
  job:
    spec:
      # Left unset, a finished job would be started again for ever.
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: job
          image: &image registry.example.org/gmrfscale:latest
          # The operator sets DASK_SCHEDULER_ADDRESS, and does not wait for workers.
          command: [gmrfscale]
          args:
            - fill
            - s3://my-bucket/mosaic.zarr
            - s3://my-bucket/filled.zarr
            - --workers=1
            - --timeout=900
          envFrom: &storage
            - secretRef: {name: gmrfscale-storage}
          resources: &resources
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: *image
              command: [dask, worker]
              args:
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                - --memory-limit=2GB
                - --no-dashboard
              env:
                # A task's arrays are all that a worker holds: pausing it would free nothing.
                - {name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: "False"}
              envFrom: *storage
              resources: *resources
              securityContext: *unprivileged
      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              # Its HTTP server runs all the same, and the operator asks it about idle workers.
              args: [--no-dashboard, "--dashboard-address=:8787"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
              resources: *resources
              securityContext: *unprivileged
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: gmrfscale
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
# A Dask scheduler runs any code that it is sent, so only this job's own pods, and the operator
# that scales them, may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gmrfscale
spec:
  podSelector: &job
    matchLabels:
      dask.org/cluster-name: gmrfscale
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *job
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
