# The shipped weights. `make weights` runs this in their folder, in about two hours.
set -e
train() { mimodet train "$@" --qam 4 --threads 1; }

train prlcgnet --rx 64 --tx 32 --snr 5:30 --out prlcgnet-64x32.safetensors
train lcgnet:layers=20 --rx 64 --tx 32 --snr 5:30 --out lcgnet-64x32.safetensors
train lcgnet:layers=20,steps=scalar --rx 64 --tx 32 --snr 5:30 --out lcgnet-scalar-64x32.safetensors
train prlcgnet:preconditioner=ssor --rx 64 --tx 32 --snr 5:30 --out prlcgnet-ssor-64x32.safetensors
train prlcgnet:layers=20,preconditioner=gauss-seidel --rx 64 --tx 32 --snr 5:30 \
    --out prlcgnet-gauss-seidel-64x32.safetensors
train oampnet --rx 64 --tx 32 --snr 4:12 --out oampnet-64x32.safetensors
train mmnet-iid --rx 64 --tx 32 --snr 4:12 --out mmnet-iid-64x32.safetensors

# The larger sizes train below the 20 dB that they are meant for, where errors are too rare.
for name in ths scalable-tpg tpg; do
    train $name --rx 32 --tx 50 --snr 20 --out $name-32x50.safetensors
    train $name --rx 64 --tx 100 --snr 17:20 --batch 4 --out $name-64x100.safetensors
    train $name --rx 96 --tx 150 --snr 17:19 --batch 3 --out $name-96x150.safetensors
done

# 16-QAM. The steps give oampnet2 and mmnet-iid as many vectors as their authors' code does.
train16() { mimodet train "$@" --qam 16 --threads 1; }
for network in oampnet,2000 oampnet2,2000 mmnet-iid,10000; do
    name=${network%,*} steps=${network#*,}
    train16 $name --rx 64 --tx 32 --snr 11:17 --steps $steps --out $name-64x32-16qam.safetensors
    train16 $name --rx 64 --tx 32 --snr 16:22 --steps $steps --channel kronecker:rx=0.6,tx=0.6 \
        --out $name-64x32-16qam-kronecker.safetensors
done

# Most steps have eight streams, where errors are commonest.
train16 gepnet --rx 8 --tx 2,4,6,8,8,8,8,8,8,8,8,8,8,8,8,8 --snr 16:24 --steps 20000 \
    --mixed-precision --out gepnet-8x8-16qam.safetensors
