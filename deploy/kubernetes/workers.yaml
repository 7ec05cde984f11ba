# A worker keeps its state in Kafka and writes no file, so it needs no volume and no stable name.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: revshare-worker
spec:
  replicas: 3 # at most as many as there are partitions
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: worker}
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
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: worker}
      containers:
        - name: worker
          image: revshare
          args: [worker, --config, /etc/revshare/revshare.toml]
          env:
            - {name: REVSHARE_WEB_HOST, value: 0.0.0.0}
            - {name: REVSHARE_WEB_PORT, value: "6066"}
            - {name: REVSHARE_WEB_TOKEN_FILE, value: /run/secrets/revshare/web-token}
            # Workers pass requests to each other, and a pod's name does not resolve.
            - name: REVSHARE_WEB_ADVERTISED_HOST
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          ports:
            - {name: http, containerPort: 6066}
          startupProbe: # long enough to compile the engine, should the image's copy not fit
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe: # not /readyz, since a restart mends no stall
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe: # every worker is unready for a moment at each rebalance
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 4
          resources:
            requests: {cpu: "2", memory: 3Gi}
            limits: {cpu: "3", memory: 3Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/revshare, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/revshare, readOnly: true}
      volumes:
        - name: config
          configMap: {name: revshare}
        - name: secrets
          secret: {secretName: revshare, defaultMode: 288} # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: revshare
spec:
  selector: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: worker}
  ports:
    - {name: http, port: 6066, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: revshare-worker
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: revshare, app.kubernetes.io/component: worker}
