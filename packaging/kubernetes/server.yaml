# One server with SQLite. For replicas, give it EXECPROOF_DATABASE_URL and an emptyDir in place of the claim.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: execproof-server
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 100Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: execproof-server
spec:
  selector: {app.kubernetes.io/name: execproof-server}
  ports:
    # Agents show client certificates, so whatever is in front must pass TCP through.
    - {name: tls, port: 7443, targetPort: tls}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: execproof-server
spec:
  replicas: 1
  # Only one server may have the folder open.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: execproof-server}
  template:
    metadata:
      labels: {app.kubernetes.io/name: execproof-server}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise each start would open the keys to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: execproof-server
          env:
            - {name: EXECPROOF_ADVERTISE, value: "execproof-server.execproof.svc:7443"}
            # A folder of its own can be private, which the volume's top is not.
            - {name: EXECPROOF_DATA_DIR, value: /var/lib/execproof-server/data}
            - {name: EXECPROOF_CONTEXT, value: /var/lib/execproof-server/data/admin.context}
            - {name: EXECPROOF_METRICS_LISTEN, value: "0.0.0.0:9465"}
            - {name: EXECPROOF_LOG_FORMAT, value: json}
          ports:
            - {name: tls, containerPort: 7443}
            - {name: metrics, containerPort: 9465}
          # A start may have to upgrade a large database.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 900
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/execproof-server}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: execproof-server}
        - name: scratch
          emptyDir: {}
