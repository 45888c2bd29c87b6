apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: archives
  namespace: abcdist
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: scheduler
  namespace: abcdist
spec:
  type: ClusterIP
  selector: { app.kubernetes.io/name: abcdist, app.kubernetes.io/component: scheduler }
  ports:
    - { name: dask, port: 8786 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: scheduler
  namespace: abcdist
spec:
  replicas: 1
  strategy: { type: Recreate } # Two schedulers must never share the volume.
  selector:
    matchLabels: { app.kubernetes.io/name: abcdist, app.kubernetes.io/component: scheduler }
  template:
    metadata:
      labels: { app.kubernetes.io/name: abcdist, app.kubernetes.io/component: scheduler }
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
        - name: scheduler
          image: abcdist
          envFrom:
            - configMapRef: { name: abcdist }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          command:
            - dask
            - scheduler
            - --preload=abcdist.runtime.jobs.supervisor # Unfinished jobs go on after a restart.
            - --port=8786
            - --no-dashboard
            - --dashboard-address=127.0.0.1:8787
          ports:
            - { name: dask, containerPort: 8786 }
          resources: # Each running job's coordinator is a process in this container.
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 4Gi }
          readinessProbe:
            exec: { command: [python, /opt/healthy.py] }
            timeoutSeconds: 5
          livenessProbe:
            exec: { command: [python, /opt/healthy.py] }
            timeoutSeconds: 5
            failureThreshold: 12
          volumeMounts:
            - { name: archives, mountPath: /archives }
            - { name: scratch, mountPath: /tmp }
            - { name: tls, mountPath: /etc/abcdist-tls, readOnly: true }
      volumes:
        - name: archives
          persistentVolumeClaim: { claimName: archives }
        - name: scratch
          emptyDir: {}
        - name: tls
          secret: { secretName: abcdist-tls, defaultMode: 0440 }
