apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
  namespace: abcdist
spec:
  replicas: 4
  selector:
    matchLabels: { app.kubernetes.io/name: abcdist, app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/name: abcdist, app.kubernetes.io/component: worker }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      shareProcessNamespace: true # so that the pod's first process reaps orphans
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: abcdist
          envFrom:
            - configMapRef: { name: abcdist }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          command:
            - dask
            - worker
            - scheduler:8786
            - --nthreads=1
            - --memory-limit=1.0 # all of the container's, not one core's share of it
            - --death-timeout=60
            - --no-dashboard
            - --dashboard-address=127.0.0.1:8787
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          # No liveness probe: a simulator that holds the GIL keeps a sound worker from answering.
          readinessProbe:
            exec: { command: [python, /opt/healthy.py] }
            timeoutSeconds: 5
          volumeMounts:
            - { name: scratch, mountPath: /tmp }
            - { name: tls, mountPath: /etc/abcdist-tls, readOnly: true }
      volumes:
        - name: scratch
          emptyDir: {}
        - name: tls
          secret: { secretName: abcdist-tls, defaultMode: 0440 }
