# Copies the settlements to a volume as they come. The volume then holds the books, so back it up.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: revshare-archive
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 200Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: revshare-archive
spec:
  replicas: 1
  strategy: {type: Recreate} # a second writer would find the archive locked
  selector:
    matchLabels: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: archive}
  template:
    metadata:
      labels: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: archive}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be variables that start with REVSHARE_, as settings do
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        # It has no probes: it serves no requests, waits out an outage of Kafka, and exits on any other fault.
        - name: archive
          image: revshare
          args: [archive, --follow, --out, /archive, --config, /etc/revshare/revshare.toml]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/revshare, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/revshare, readOnly: true}
            - {name: archive, mountPath: /archive}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: revshare}
        - name: secrets
          secret:
            secretName: revshare
            defaultMode: 288 # 0440
            items: [{key: kafka-password, path: kafka-password}]
        - name: archive
          persistentVolumeClaim: {claimName: revshare-archive}
        - name: scratch
          emptyDir: {sizeLimit: 10Gi}
