within ProcessPlants;
package Kinetics "Reaction networks with mass-action rates"
end Kinetics;
