#!/bin/sh
# Prints the logs of the Job's pods, through every retry, until the Job ends. Interrupting it leaves the Job running.
# Exit status: 0 if the Job is complete, 1 if it has failed, 2 if it cannot be found.
set -u
job=sirfarm-generate
finished='' begun='' shown='' errors=0

state_of() { # POD CONTAINER
    kubectl get "$1" --ignore-not-found \
        -o "jsonpath={.status['initContainerStatuses','containerStatuses'][?(@.name==\"$2\")].state}"
}

follow() { # POD CONTAINER. Fails unless the container's whole log has been printed.
    case $finished in *" $1/$2 "*) return ;; esac
    case $(state_of "$1" "$2") in '{"running"'* | '{"terminated"'*) ;; *) return 1 ;; esac
    case $begun in
        *" $1/$2 "*) lines=0 ;; # a long connection was cut
        *) lines=-1 begun="$begun $1/$2 " && echo "== $1, container $2" ;;
    esac
    kubectl logs --follow --tail "$lines" "$1" --container "$2"
    case $(state_of "$1" "$2") in '{"terminated"'*) finished="$finished $1/$2 " ;; *) return 1 ;; esac
}

while :; do
    # The conditions are read before the logs, so that the last pod's log is printed before the exit.
    if ! facts=$(kubectl get job $job --ignore-not-found \
        -o 'jsonpath={.metadata.uid} {.status.conditions[?(@.status=="True")].type} '); then
        errors=$((errors + 1))
        [ $errors -lt 30 ] || exit 2
        sleep 2
        continue
    fi
    errors=0
    if [ -z "$facts" ]; then
        echo "There is no Job $job in the current namespace." >&2
        exit 2
    fi
    pods=batch.kubernetes.io/controller-uid=${facts%% *}
    for pod in $(kubectl get pods -l "$pods" --sort-by .metadata.creationTimestamp -o name); do
        follow "$pod" check && follow "$pod" wait && follow "$pod" sirfarm
    done
    case $facts in
        *" Complete "*)
            echo "The Job is complete."
            exit 0
            ;;
        *" Failed "*)
            echo "The Job has failed: $(kubectl get job $job -o 'jsonpath={.status.conditions[?(@.type=="Failed")].message}')" >&2
            exit 1
            ;;
    esac
    pending=$(kubectl get pods -l "$pods" --field-selector status.phase=Pending --no-headers 2>/dev/null | awk '{print $1, $3}')
    [ -z "$pending" ] || [ "$pending" = "$shown" ] || echo "== pod/$pending"
    shown=$pending
    sleep 2
done
